package bitswap

import (
	"context"
	"io"
	"slices"
	"sync"
	"time"

	pb "github.com/ipfs/boxo/bitswap/message/pb"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/tensorswap/tswap/internal/wire"
)

const (
	// A Bitswap priority has the want's effective priority in its high bits, and a
	// countdown in its low orderBits bits. The countdown keeps equal wants in order,
	// which kubo would not.
	orderBits   = 20
	maxPriority = 1<<(31-orderBits) - 1

	entriesPerMessage = 4096
	openTimeout       = 10 * time.Second
)

// link sends wants to one peer. Its answers come on the peer's own streams.
type link struct {
	w       *Wire
	id      peer.ID
	version protocol.ID
	ctx     context.Context
	cancel  context.CancelCauseFunc
	wake    chan struct{}

	mu      sync.Mutex
	entries []*pb.Message_Wantlist_Entry
	// slots finds a CID's entry among those unsent. A message can hold only one:
	// kubo merges a cancel and a want into a cancel.
	slots map[cid.Cid]int
	sent  int32
}

// Link makes a link of a stream on which one of Protocols has been agreed. It
// replaces any earlier link to that peer.
func (w *Wire) Link(s network.Stream) wire.Link {
	l := &link{w: w, id: s.Conn().RemotePeer(), version: s.Protocol(), wake: make(chan struct{}, 1), slots: make(map[cid.Cid]int)}
	l.ctx, l.cancel = context.WithCancelCause(context.Background())
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		_ = s.Reset()
		return l
	}
	if old := w.links[l.id]; old != nil {
		old.Close()
	}
	w.links[l.id] = l
	w.running.Go(func() {
		l.cancel(l.run(s))
		w.mu.Lock()
		if w.links[l.id] == l {
			delete(w.links, l.id)
		}
		w.mu.Unlock()
		w.cfg.Receiver.Broken(l.id, l, context.Cause(l.ctx))
	})
	return l
}

func (l *link) Protocol() string { return string(l.version) }
func (l *link) Explicit() bool   { return l.version == v120 }
func (l *link) Close()           { l.cancel(nil) }

func (l *link) Send(wants []wire.Want, cancels []cid.Cid) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, c := range cancels {
		l.put(c, &pb.Message_Wantlist_Entry{Block: c.Bytes(), Cancel: true})
	}
	now := time.Now()
	for _, w := range wants {
		l.sent++
		e := &pb.Message_Wantlist_Entry{
			Block:        w.CID.Bytes(),
			Priority:     min(max(w.Urgency.At(now), 0), maxPriority)<<orderBits | ^l.sent&(1<<orderBits-1),
			SendDontHave: l.Explicit(),
		}
		if w.Probe && l.Explicit() {
			e.WantType = pb.Message_Wantlist_Have
		}
		l.put(w.CID, e)
	}
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// put queues an entry, in place of any unsent one for the same CID.
func (l *link) put(c cid.Cid, e *pb.Message_Wantlist_Entry) {
	if slot, ok := l.slots[c]; ok {
		l.entries[slot] = e
		return
	}
	// Every DONT_HAVE is answered with a cancel, so a peer could otherwise grow this for
	// ever.
	if len(l.entries) < maxItems || !e.GetCancel() {
		l.slots[c] = len(l.entries)
		l.entries = append(l.entries, e)
	}
}

// take returns the entries to send next.
func (l *link) take() []*pb.Message_Wantlist_Entry {
	l.mu.Lock()
	defer l.mu.Unlock()
	entries := l.entries
	l.entries = nil
	clear(l.slots)
	return entries
}

// run writes until the link ends. Some implementations close a stream after a
// message or a pause, which costs the link nothing: it opens another.
func (l *link) run(s network.Stream) error {
	out := l.watch(s)
	defer func() { out.close() }()
	for {
		select {
		case <-l.wake:
		case <-l.ctx.Done():
			// Unlike TensorSwap's, these wants outlive their stream: the last cancels
			// must go out.
			_ = out.stream.SetWriteDeadline(time.Now().Add(time.Second))
			_ = l.write(out.stream, l.take())
			return nil
		}
		select {
		case <-out.ended:
			out.close()
			ctx, cancel := context.WithTimeout(l.ctx, openTimeout)
			s, err := l.w.open(ctx, l.id, l.version)
			cancel()
			if err != nil {
				return err
			}
			out = l.watch(s)
		default:
		}
		if err := l.write(wire.Patient(out.stream), l.take()); err != nil {
			return wire.Blame(out.stream, err)
		}
	}
}

func (l *link) write(w io.Writer, entries []*pb.Message_Wantlist_Entry) error {
	for part := range slices.Chunk(entries, entriesPerMessage) {
		fields := appendFields(nil, &pb.Message{Wantlist: &pb.Message_Wantlist{Entries: part}})
		if err := writeMessage(w, fields, nil); err != nil {
			return err
		}
	}
	return nil
}

// outStream is an outbound stream. ended is closed when the peer has closed it.
type outStream struct {
	stream network.Stream
	ended  chan struct{}
}

func (l *link) watch(s network.Stream) outStream {
	out := outStream{s, make(chan struct{})}
	owned := l.w.streams.Own(s, func() {
		_, _ = s.Read(make([]byte, 1))
		close(out.ended)
	})
	if !owned {
		close(out.ended)
	}
	return out
}

// close ends the stream so that what was written still arrives.
func (o outStream) close() {
	_ = o.stream.CloseWrite()
	_ = o.stream.SetReadDeadline(time.Now().Add(time.Second))
}
