package bitswap

import (
	"cmp"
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
	"github.com/tensorswap/tswap/scheduler"
)

const (
	// lanes is the number of streams that carry answers to one peer. Kubo hashes
	// blocks in each stream's read loop, so more than one lets it use more cores.
	lanes = 2
	// batchSize is how many bytes of short answers share a message.
	batchSize = 64 << 10
	// roomPatience is how long a peer's stream goes unread while its wants are at
	// the limit. Kubo sends all the wants it has, and is slow to ask again for
	// one that was refused.
	roomPatience = 5 * time.Second
)

// served is the answering side for one peer.
type served struct {
	w      *Wire
	id     peer.ID
	queue  wire.Queue
	order  linkOrder
	ctx    context.Context
	cancel context.CancelFunc
}

// stop ends s. The caller holds w.mu.
func (s *served) stop() {
	s.cancel()
	s.queue.Close()
	if s.w.served[s.id] == s {
		delete(s.w.served, s.id)
	}
}

// serving returns the answering side for a connection's peer, or nil if that
// connection or the wire has closed.
func (w *Wire) serving(conn network.Conn) *served {
	w.mu.Lock()
	defer w.mu.Unlock()
	id := conn.RemotePeer()
	if s := w.served[id]; s != nil || w.closed || conn.IsClosed() {
		return s
	}
	s := &served{w: w, id: id, queue: w.cfg.Server.Open(id, conn.RemoteMultiaddr())}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	w.served[id] = s
	w.running.Go(func() {
		var wg sync.WaitGroup
		for range lanes {
			wg.Go(s.lane)
		}
		wg.Wait()
	})
	return s
}

// take puts a peer's wantlist in its queue.
func (w *Wire) take(conn network.Conn, list *pb.Message_Wantlist) {
	s := w.serving(conn)
	if s == nil {
		return
	}
	if list.GetFull() {
		s.queue.Clear()
	}
	// Boxo lists entries in map order. Cancels go first, since they make room,
	// and then the most urgent wants.
	entries := list.GetEntries()
	s.order.restore(entries)
	rank := func(e *pb.Message_Wantlist_Entry) int64 {
		if e.GetCancel() {
			return -1 << 32
		}
		return -int64(e.GetPriority())
	}
	slices.SortStableFunc(entries, func(a, b *pb.Message_Wantlist_Entry) int { return cmp.Compare(rank(a), rank(b)) })
	patience := roomPatience
	for _, e := range entries {
		c, err := cid.Cast(e.GetBlock())
		switch {
		case err != nil || c.ByteLen() > maxCIDSize: // no block has such a name
		case e.GetCancel():
			s.queue.Cancel(c)
		case !s.queue.Want(wire.Request{
			Want: wire.Want{
				CID:     c,
				Urgency: scheduler.Urgency{Priority: e.GetPriority()},
				Probe:   e.GetWantType() == pb.Message_Wantlist_Have,
			},
			DontHave: e.GetSendDontHave(),
			Linger:   true,
			Patience: patience,
		}):
			patience = 0
		}
	}
}

// lane sends answers on a stream of its own, opened when there is first
// something to send. If it fails the peer's wants are dropped, and the peer
// asks again.
func (s *served) lane() {
	defer func() {
		s.w.mu.Lock()
		defer s.w.mu.Unlock()
		s.stop()
	}()
	var (
		stream network.Stream
		out    io.Writer
		fields []byte
	)
	for {
		r, ok := s.queue.Next(len(fields) == 0)
		if !ok && len(fields) == 0 {
			return
		}
		if stream == nil {
			ctx, cancel := context.WithTimeout(s.ctx, openTimeout)
			opened, err := s.w.open(ctx, s.id, Protocols()...)
			if cancel(); err != nil {
				s.queue.Done(r, false)
				return
			}
			stream, out = opened, s.queue.Meter(wire.Patient(opened))
			context.AfterFunc(s.ctx, func() { _ = opened.Reset() })
		}
		if ok && r.Kind == wire.ReplyBlock {
			s.order.sending(r.CID, r.Data)
		}
		var tail []byte
		if ok {
			fields, tail = appendReply(fields, stream.Protocol(), r)
		}
		var err error
		if !ok || tail != nil || len(fields) >= batchSize {
			fields, err = fields[:0], writeMessage(out, fields, tail)
		}
		if ok {
			s.queue.Done(r, err == nil)
		}
		if err != nil {
			return
		}
	}
}

// appendReply adds r to a message's fields. A long block is returned as the
// tail, to be written from where it is.
func appendReply(fields []byte, version protocol.ID, r wire.Reply) (_, tail []byte) {
	kind := pb.Message_Have
	switch r.Kind {
	case wire.ReplyBlock:
		if fields = appendBlockHead(fields, version, r.CID, len(r.Data)); len(r.Data) < batchSize {
			return append(fields, r.Data...), nil
		}
		return fields, r.Data
	case wire.ReplyHave:
	case wire.ReplyDontHave:
		kind = pb.Message_DontHave
	default:
		return fields, nil
	}
	if version != v120 {
		return fields, nil
	}
	return appendFields(fields, &pb.Message{BlockPresences: []*pb.Message_BlockPresence{{Cid: r.CID.Bytes(), Type: kind}}}), nil
}
