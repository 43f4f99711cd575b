// Package wire holds the types that the wires (Bitswap, TensorSwap, HTTP) share with the
// exchange and the provider. A wire owns its streams, with their encoding and flow
// control. What to ask for is decided behind a [Receiver], and which block to send next
// behind a [Queue].
package wire

import (
	"errors"
	"io"
	"strings"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/scheduler"
)

// MaxWants is the number of wants that one peer may have open with another. It
// is under the 1,024 past which kubo drops wants without a word.
const MaxWants = 1000

var (
	// ErrInvalid marks a link that ended because the peer broke the protocol.
	ErrInvalid = errors.New("invalid message")
	// ErrRefused marks a link that the peer ended while its connection stayed up.
	ErrRefused = errors.New("the peer ended the stream")
)

// Want asks for one block.
type Want struct {
	CID     cid.Cid
	Urgency scheduler.Urgency
	// Probe asks only whether the peer has the block, where the wire can.
	Probe bool
	// Base, if defined, is a block that the asker holds and that probably
	// differs little from the wanted one.
	Base cid.Cid
	// Tensor, if not nil, describes the tensor of which the block is a chunk.
	Tensor *Tensor
}

// Tensor describes a tensor and a run of its chunks, so that a provider can
// schedule by it. It is never trusted for content.
type Tensor struct {
	ID      string
	DType   string
	Shape   []int64
	Size    int64
	Urgency scheduler.Urgency
	// After holds the IDs of the tensors that this one depends on.
	After  []string
	Chunks []Chunk
}

// Chunk is the part of a tensor that one block holds.
type Chunk struct {
	CID          cid.Cid
	Offset, Size int64
	Received     bool
}

// Link carries wants to one peer. No method blocks, and none keeps its
// arguments. Answers, and the link's end, go to a [Receiver].
type Link interface {
	// Protocol returns the ID of the protocol that was agreed.
	Protocol() string
	// Explicit reports whether the peer says so when it lacks a block.
	Explicit() bool
	// Send sends the cancels, then the wants.
	Send(wants []Want, cancels []cid.Cid)
	// Close ends the link. The Receiver may still hear of it afterwards.
	Close()
}

// SwarmLink is a Link on which peers that share a root can meet.
type SwarmLink interface {
	Link
	// Join says that this node is fetching root, or has fetched it.
	Join(root cid.Cid, fetching bool)
	// Leave takes back a Join.
	Leave(root cid.Cid)
}

// Block is a block as it arrived: not yet decoded, and not yet verified.
type Block struct {
	// CID is what the peer says the block is. On Bitswap it is undefined, and
	// Prefix tells how to compute it.
	CID    cid.Cid
	Prefix cid.Prefix
	// Data is the payload, in a buffer from [Alloc] that the Receiver frees.
	Data []byte
	// Encoding is nonzero if Data is not the plain bytes. They are then Size
	// long, and Base names the block that a delta refers to.
	Encoding uint8
	Size     int
	Base     cid.Cid
	// WireSize is the length of the payload with its framing.
	WireSize int
}

// News is what a peer tells of a root that both sides know.
type News struct {
	Root cid.Cid
	// Fetching, if not nil, says whether the peer is itself still fetching it.
	Fetching *bool
	// Have lists blocks that the peer has got, and Claimed those that it has
	// just asked a seeder for.
	Have, Claimed []cid.Cid
	// Peers are others on the same root.
	Peers []peer.AddrInfo
}

// Receiver takes what peers send back. It is safe for concurrent use.
type Receiver interface {
	// Meter wraps a stream from a peer, to count and to limit its bytes.
	Meter(from peer.ID, r io.Reader) io.Reader
	// Block takes a block. It blocks while the receiver is behind.
	Block(from peer.ID, b Block)
	// Presence takes a peer's word that it has, or lacks, a block.
	Presence(from peer.ID, c cid.Cid, have bool)
	// News takes news of a swarm.
	News(from peer.ID, n News)
	// Throttled takes a peer's word that it limits us to so many bytes a second.
	Throttled(from peer.ID, rate int64)
	// Broken says that a link has ended, and that its wants are lost.
	Broken(from peer.ID, l Link, err error)
}

// Name returns the text by which users know a peer. An HTTP source has no
// libp2p identity: its URL stands in for one.
func Name(id peer.ID) string {
	if s := string(id); strings.HasPrefix(s, "http://") || strings.HasPrefix(s, "https://") {
		return s
	}
	return id.String()
}
