package wire

import (
	"io"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

// Server is the serving side of a node.
type Server interface {
	// Open starts a queue for a peer that is connected from remote.
	Open(id peer.ID, remote ma.Multiaddr) Queue
}

// Request is a want as a provider receives it.
type Request struct {
	Want
	// DontHave asks for an answer if the block is not here.
	DontHave bool
	// Linger keeps the want if the block is missing, and answers it when the block is
	// stored.
	Linger bool
	// Patience is how long the want may wait for room among the peer's MaxWants.
	// A want that finds none is answered with DontHave.
	Patience time.Duration
}

// Queue holds what one requester has asked for, and gives out the replies in
// the order in which to send them. It is safe for concurrent use.
type Queue interface {
	// Want adds or updates a want. It blocks while too many replies are unsent,
	// and reports false if the want was refused for lack of room.
	Want(Request) bool
	// Cancel drops a want, and Clear drops them all.
	Cancel(cid.Cid)
	Clear()
	// Describe lets the queue schedule later wants by their tensor. A dependency
	// cycle is an error.
	Describe(*Tensor) error
	// Join and Leave are the serving side of a [SwarmLink].
	Join(root cid.Cid, fetching bool)
	Leave(root cid.Cid)

	// Hold stops or restarts blocks. Other replies flow all the while.
	Hold(bool)
	// Next returns the next reply. It reports false when the queue is closed or,
	// unless wait is set, when no reply is ready.
	Next(wait bool) (Reply, bool)
	// Done frees a reply from Next. If sent, its block goes in the ledger.
	Done(r Reply, sent bool)
	// Meter wraps the stream to the peer in the upload limits.
	Meter(io.Writer) io.Writer
	// Close drops all wants and wakes every blocked call. It is idempotent.
	Close()
}

// ReplyKind tells which fields of a Reply are set.
type ReplyKind int

// The kinds of reply.
const (
	ReplyBlock     ReplyKind = iota // CID and Data; Base and BaseData if a delta is possible
	ReplyHave                       // CID
	ReplyDontHave                   // CID
	ReplyNews                       // News
	ReplyThrottled                  // Rate
)

// Reply is one thing to send to a requester.
type Reply struct {
	Kind     ReplyKind
	CID      cid.Cid
	Data     []byte
	Base     cid.Cid
	BaseData []byte
	News     *News
	Rate     int64
}
