package pipestream

import (
	"context"
	"errors"
	"io"
	"sync/atomic"
)

// Pipeline holds a session's PROCESS and SINK stages. Any may be nil.
//
// For one entity the stages run one at a time, in the order below. Different
// entities run at once, but a child starts only after its parent's Passthrough.
// A stage's context ends when its entity stalls, is given up, or loses its parent
// or connection. An error fails the entity, and the parent's Policy decides the
// rest.
type Pipeline struct {
	// Owner names who is sending. Claim checks and yield tokens serve no other.
	Owner string

	// Passthrough sees each entity before its payload, and may change its Metadata
	// and set its Value.
	Passthrough func(ctx context.Context, e *Entity) error
	// Transform reads a payload as it arrives, and may set e.Value. The payload ends
	// in io.EOF only if it matches its checksum, so nothing lasting should be done
	// before that; what is left unread is checked too. Transform is called again for
	// a retry, and may return a *Pause.
	Transform func(ctx context.Context, e *Entity, payload io.Reader) error
	// Aggregate folds each child that completes into its parent, in the order that
	// they do.
	Aggregate func(ctx context.Context, parent, child *Entity) error
	// Rehydrate merges children into their parent once all are resolved and the
	// policy is met. They come in order of ID, and not all need be Complete.
	Rehydrate func(ctx context.Context, parent *Entity, children []*Entity) error
	// Sinks take each whole document, in turn: to store it, index it or tell of it.
	Sinks []func(ctx context.Context, root *Entity) error
	// End is called once for each root that Passthrough saw, when no stage will run
	// for its document again. Unless root.Status is Complete, it discards what the
	// stages made. When a connection is lost, its documents end as Failed.
	End func(root *Entity)

	// Holds says whether the payload with this SHA-256 need not be sent. If it is
	// not, Recall runs in place of Transform, and returns the payload's length; or a
	// negative one, to have it sent after all.
	Holds  func(ctx context.Context, checksum []byte) bool
	Recall func(ctx context.Context, e *Entity) (length int64, err error)

	// Snapshot makes the work on a Resumable document durable, and returns the state
	// for its claim check. It is called after the root's Passthrough, every few
	// seconds beside the other stages, and when the document is interrupted.
	Snapshot func(root *Entity) (state []byte, err error)
	// Restore checks that a state from Snapshot or a Pause still holds. If it fails,
	// the entity starts from the beginning.
	Restore func(ctx context.Context, state []byte) error
}

// ErrSkip is the error with which a stage makes its entity SKIPPED.
var ErrSkip = errors.New("the entity is skipped")

// Entity is an entity at the server.
type Entity struct {
	Header
	// Root is its document's root, which may be itself.
	Root *Entity
	// Scopes leads to its scope, as in a URI.
	Scopes []uint16
	// Status is set once it is resolved.
	Status Status
	// Value is what the stages have made of it.
	Value any
	// State is that of the Pause or Snapshot that it has resumed from.
	State []byte
	// Result is sent to the originator when it completes. It has at most 64 KiB.
	Result []byte

	parent   *Entity
	scope    *scope
	depth    int
	policy   Policy    // that governs it
	manifest *manifest // nil without children
	cost     int       // against Limits.Memory
	weight   int64     // the bytes of payload in and beneath it
	err      error     // why it is not Complete

	ctx    context.Context
	cancel context.CancelCauseFunc
	// again is set, under the receiver's lock, while it waits for another stream.
	again chan arrival

	// Of a root: its standing claim check, when a byte or status last moved
	// anywhere in it, and the bytes of the payloads that have been verified.
	claim           *record
	moved, verified atomic.Int64
}
