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
	// answerStreams is the number of streams that carry answers to one peer. Kubo hashes
	// blocks in each stream's read loop, so more than one lets it use more cores.
	answerStreams = 2
	// batchSize is how many bytes of short answers share a message.
	batchSize = 64 << 10
	// roomTimeout is how long a peer's stream goes unread while its wants are at
	// the limit. Kubo sends all the wants it has, and is slow to ask again for
	// one that was refused.
	roomTimeout = 5 * time.Second
)

// responder is the answering side for one peer.
type responder struct {
	w      *Wire
	id     peer.ID
	queue  wire.Queue
	order  linkOrder
	ctx    context.Context
	cancel context.CancelFunc
}

// stop ends s. The caller holds w.mu.
func (s *responder) stop() {
	s.cancel()
	s.queue.Close()
	if s.w.responders[s.id] == s {
		delete(s.w.responders, s.id)
	}
}

// responderFor returns the answering side for a connection's peer, or nil if that
// connection or the wire has closed.
func (w *Wire) responderFor(conn network.Conn) *responder {
	w.mu.Lock()
	defer w.mu.Unlock()
	id := conn.RemotePeer()
	if s := w.responders[id]; s != nil || w.closed || conn.IsClosed() {
		return s
	}
	s := &responder{w: w, id: id, queue: w.cfg.Server.Open(id, conn.RemoteMultiaddr())}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	w.responders[id] = s
	w.running.Go(func() {
		var wg sync.WaitGroup
		for range answerStreams {
			wg.Go(s.sendAnswers)
		}
		wg.Wait()
	})
	return s
}

// takeWantlist puts a peer's wantlist in its queue.
func (w *Wire) takeWantlist(conn network.Conn, list *pb.Message_Wantlist) {
	s := w.responderFor(conn)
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
	patience := roomTimeout
	for _, e := range entries {
		c, err := cid.Cast(e.GetBlock())
		switch {
		case err != nil || c.ByteLen() > maxCIDSize: // no block has such a name
		case e.GetCancel():
			s.queue.Cancel(c)
		default:
			want := wire.Want{
				CID:     c,
				Urgency: scheduler.Urgency{Priority: e.GetPriority()},
				Probe:   e.GetWantType() == pb.Message_Wantlist_Have,
			}
			admitted := s.queue.Want(wire.Request{Want: want, DontHave: e.GetSendDontHave(), Linger: true, Patience: patience})
			if !admitted {
				patience = 0 // one wait in vain is enough for a message
			}
		}
	}
}

// sendAnswers sends answers on a stream of its own, opened when there is first
// something to send. If it fails the peer's wants are dropped, and the peer
// asks again.
func (s *responder) sendAnswers() {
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
			cancel()
			if err != nil {
				s.queue.Done(r, false)
				return
			}
			stream = opened
			out = s.queue.Meter(wire.Patient(opened))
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
			err = writeMessage(out, fields, tail)
			fields = fields[:0]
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
		fields = appendBlockHead(fields, version, r.CID, len(r.Data))
		if len(r.Data) < batchSize {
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
