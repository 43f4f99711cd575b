package pipestream

import (
	"cmp"
	"math"
	"time"

	"google.golang.org/protobuf/encoding/protowire"
)

// Mode says how many of an entity's children must complete for it to be rehydrated.
type Mode uint8

// The modes. The zero value is as Strict.
const (
	Strict     Mode = iota + 1 // all
	Lenient                    // at least one
	BestEffort                 // any number, or none
	Quorum                     // Policy.MinSuccess of them
)

// Action says what becomes of a child that fails or stalls.
type Action uint8

// The actions. The zero value is as Fail.
const (
	Fail  Action = iota + 1 // it is FAILED, or ABANDONED if it stalled
	Skip                    // it is SKIPPED
	Retry                   // its payload is sent again, and in the end it fails
	Defer                   // it is DEFERRED, with a claim check
)

// Policy is a completion policy. It needs Layer 2.
type Policy struct {
	Mode Mode
	// MaxRetries is 3 if zero, and RetryDelay a second. Negative means none.
	MaxRetries int
	RetryDelay time.Duration
	// Timeout is how long a child may make no progress: 5 minutes if zero.
	Timeout              time.Duration
	MinSuccess           float32
	OnTimeout, OnFailure Action
}

// withDefaults returns p with its defaults. p may be nil.
func (p *Policy) withDefaults() (q Policy) {
	if p != nil {
		q = *p
	}
	q.Mode = cmp.Or(q.Mode, Strict)
	q.MaxRetries = max(cmp.Or(q.MaxRetries, 3), 0)
	q.RetryDelay = max(cmp.Or(q.RetryDelay, time.Second), 0)
	q.Timeout = cmp.Or(max(q.Timeout, 0), 5*time.Minute)
	return q
}

// met reports whether complete of total children are enough.
func (p Policy) met(complete, total int) bool {
	switch p.Mode {
	case Lenient:
		return complete > 0
	case BestEffort:
		return true
	case Quorum:
		// In float32, so that 3 of 5 meet the 0.6 that came over the wire.
		return float32(float64(complete)/float64(total)) >= p.MinSuccess
	}
	return complete == total
}

func milliseconds(d time.Duration) uint64 {
	if d <= 0 {
		return 0
	}
	return uint64(min(max(d.Milliseconds(), 1), math.MaxUint32))
}

func (p *Policy) encode() message {
	m := message(nil).uint(1, uint64(p.Mode))
	if p.MaxRetries != 0 {
		m = m.setUint(2, min(uint64(max(p.MaxRetries, 0)), math.MaxInt32))
	}
	if p.RetryDelay != 0 {
		m = m.setUint(3, milliseconds(p.RetryDelay))
	}
	return m.uint(4, milliseconds(p.Timeout)).float(5, p.MinSuccess).uint(6, uint64(p.OnTimeout)).uint(7, uint64(p.OnFailure))
}

func (d *decoder) policy(b []byte) *Policy {
	p := new(Policy)
	for f := range d.fields(b) {
		switch f.num {
		case 1:
			p.Mode = Mode(d.upTo(f, uint64(Quorum)))
		case 2:
			p.MaxRetries = cmp.Or(int(min(d.u32(f), math.MaxInt32)), -1)
		case 3:
			p.RetryDelay = cmp.Or(time.Duration(d.u32(f))*time.Millisecond, -1)
		case 4:
			p.Timeout = time.Duration(d.u32(f)) * time.Millisecond
		case 5:
			d.expect(f, protowire.Fixed32Type)
			p.MinSuccess = math.Float32frombits(uint32(f.value))
			if !(p.MinSuccess >= 0 && p.MinSuccess <= 1) {
				d.fail("the quorum is not between 0 and 1")
			}
		case 6:
			p.OnTimeout = Action(d.upTo(f, uint64(Defer)))
		case 7:
			p.OnFailure = Action(d.upTo(f, uint64(Defer)))
		}
	}
	return p
}
