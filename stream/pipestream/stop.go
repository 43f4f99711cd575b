package pipestream

import "time"

// YieldReason says why an entity yielded.
type YieldReason uint8

// The reasons.
const (
	ExternalCall YieldReason = iota + 1
	RateLimited
	AwaitingSibling
	AwaitingApproval
	ResourceBusy
)

func (r YieldReason) valid() bool { return r >= ExternalCall && r <= ResourceBusy }

// Pause is the error with which Pipeline.Transform stops part-way. When the entity
// goes on, Transform is called with State and the payload that it had not read.
type Pause struct {
	// Reason is ExternalCall if zero.
	Reason YieldReason
	// State stays on the server, in its Ledger. It has at most 1 MiB.
	State []byte
	// Detach makes the entity DEFERRED, with a claim check that any session of the
	// same owner can redeem. Otherwise it is YIELDED, and its parent waits.
	Detach bool
}

func (*Pause) Error() string { return "the entity is paused" }

// Stop is where an entity stopped, as its originator knows it: a claim check or a
// yield token. Either is good for one resumption.
type Stop struct {
	Claim   uint64
	Expires time.Time

	Token  []byte
	Reason YieldReason

	Validation
}

// Validation describes a stopping point.
type Validation struct {
	StateChecksum                   []byte
	BytesProcessed                  int64
	ChildrenComplete, ChildrenTotal uint32
	Resumable                       bool
	// Checkpoint is the ID of the last one that the session had satisfied.
	Checkpoint string
}

func (v Validation) encode() message {
	return message(nil).bytes(1, v.StateChecksum).uint(2, uint64(v.BytesProcessed)).uint(3, uint64(v.ChildrenComplete)).
		uint(4, uint64(v.ChildrenTotal)).bool(5, v.Resumable).text(6, v.Checkpoint)
}

func (d *decoder) validation(b []byte) (v Validation) {
	for f := range d.fields(b) {
		switch f.num {
		case 1:
			v.StateChecksum = d.bytes(f)
		case 2:
			v.BytesProcessed = d.i64(f)
		case 3:
			v.ChildrenComplete = d.u32(f)
		case 4:
			v.ChildrenTotal = d.u32(f)
		case 5:
			v.Resumable = d.bool(f)
		case 6:
			v.Checkpoint = d.text(f)
		}
	}
	return v
}

// encodeToken returns the draft's YieldToken. Its continuation state is only a
// random handle, so that an originator can neither read nor forge the state.
func encodeToken(reason YieldReason, handle []byte, v Validation) []byte {
	return message(nil).uint(1, uint64(reason)).bytes(2, handle).bytes(3, v.encode())
}

// decodeToken returns zero values for a token that is something else.
func decodeToken(token []byte) (handle []byte, v Validation) {
	var d decoder
	for f := range d.fields(token) {
		switch f.num {
		case 2:
			handle = d.bytes(f)
		case 3:
			v = d.validation(d.bytes(f))
		}
	}
	if d.err != nil {
		return nil, Validation{}
	}
	return handle, v
}
