package tensorswap

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/network"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/tensorswap/tswap/internal/content/codec"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/scheduler"
	"github.com/tensorswap/tswap/tensorswap/internal/lanes"
	"github.com/tensorswap/tswap/tensorswap/internal/message"
)

// responder is the provider's end of a stream.
type responder struct {
	w     *Wire
	conn  network.Conn
	queue wire.Queue
	in    *message.Reader
	local bool // the requester connects from loopback
	// ctx ends when stop is called, which ends the stream.
	ctx  context.Context
	stop func()
	// features is what both sides offer.
	features atomic.Uint64

	// writing is held to use out. It is a channel, since its holder may wait long for the peer.
	writing chan struct{}
	out     func(frames, data []byte) error

	// Both apply to the next WantList alone. They belong to the reader.
	bases     map[cid.Cid]cid.Cid
	deadlines map[cid.Cid]time.Time
	// seal is for the next Gradient, and belongs to the reader too.
	seal *message.Seal

	first    *lanes.Lane // the stream's own connection
	laneWork laneGroup
	// token and unregister are set by the reader, at the first LaneOffer.
	token      uint64
	unregister func()

	mu sync.Mutex
	// With featureLanes sender bounds what is on the way, and otherwise marks does.
	sender *lanes.Sender
	marks  scheduler.Watermarks
	rate   streamRate
	// listing is set while a WantList is being taken in, and held is what the queue was last told.
	listing, held        bool
	offer                *message.LaneOffer // the latest
	tuning               bool
	helloAt, throttledAt time.Time
}

func (w *Wire) serve(stream network.Stream) {
	conn := stream.Conn()
	s := &responder{
		w: w, conn: conn, in: message.NewReader(stream, nil),
		queue:      w.cfg.Server.Open(conn.RemotePeer(), conn.RemoteMultiaddr()),
		local:      manet.IsIPLoopback(conn.RemoteMultiaddr()),
		sender:     lanes.NewSender(wire.TransportOf(conn.RemoteMultiaddr())),
		unregister: func() {},
		writing:    make(chan struct{}, 1),
	}
	ctx, cancel := context.WithCancel(context.Background())
	s.ctx = ctx
	s.stop = func() {
		cancel()
		s.queue.Close()
		_ = stream.Reset()
	}
	s.out = writeBoth(s.queue.Meter(wire.Patient(stream)))
	s.first = s.sender.First()
	s.first.Conn = newLaneEnd(nil)
	s.rate.loopback = s.local && !w.cfg.Limited
	s.rate.fast.Store(s.rate.loopback)
	err := runDuplex(s.read, func() error { return s.write(false) }, s.stop)
	s.unregister()
	s.laneWork.wait()
	s.sender.Close()
	w.policy.forget(&s.rate)
	if errors.Is(err, wire.ErrInvalid) || errors.Is(err, message.ErrVersion) {
		w.cfg.Log.Debug("ended a TensorSwap stream", "peer", conn.RemotePeer(), "err", err)
	}
}

func (s *responder) read() error {
	for first := true; ; first = false {
		m, err := s.in.Next()
		if err != nil {
			return err
		}
		if hello, ok := m.(*message.Hello); ok && first {
			err = s.answerHello(hello)
		} else {
			err = s.handle(m, time.Now())
		}
		if err != nil {
			return err
		}
	}
}

// answerHello settles which features the stream has. Either side alone may insist on
// compression.
func (s *responder) answerHello(theirs *message.Hello) error {
	shared := theirs.Features&s.w.features | (theirs.Features|s.w.features)&featureInsist
	s.features.Store(shared)
	s.mu.Lock()
	s.marks.BySize = shared&featureBySize != 0
	s.helloAt = time.Now()
	s.mu.Unlock()
	return s.send(message.Append(nil, &message.Hello{Features: s.w.features}), nil)
}

func (s *responder) has(feature uint64) bool { return s.features.Load()&feature != 0 }

func (s *responder) handle(m message.Message, now time.Time) error {
	switch m := m.(type) {
	case *message.WantList:
		s.wantList(m)
	case *message.Cancel:
		s.queue.Cancel(m.CID)
	case *message.Progress:
		return s.progress(m, now)
	case *message.TensorMetadata:
		if err := m.Validate(); err != nil {
			return err
		}
		if err := s.queue.Describe(fromMetadata(m, now)); err != nil {
			return fmt.Errorf("%w: %w", message.ErrInvalid, err)
		}
	case *message.Bases:
		s.bases = make(map[cid.Cid]cid.Cid)
		for _, p := range m.Pairs[:min(len(m.Pairs), wire.MaxWants)] {
			s.bases[p.CID] = p.Base
		}
	case *message.Deadlines:
		s.deadlines = make(map[cid.Cid]time.Time)
		for _, d := range m.Entries[:min(len(m.Entries), wire.MaxWants)] {
			s.deadlines[d.CID] = deadlineIn(d.Millis, now)
		}
	case *message.Join:
		if s.has(featureSwarm) {
			s.queue.Join(m.Root, m.Fetching)
		}
	case *message.LaneOffer:
		s.takeOffer(m, now)
	case *message.Seal:
		s.seal = m
	case *message.Gradient:
		return s.takeGradient(m)
	case *message.Leave:
		s.queue.Leave(m.Root)
	}
	return nil
}

func (s *responder) wantList(m *message.WantList) {
	if m.Full {
		s.queue.Clear()
	}
	// Nothing goes out until the whole list is in, or the first entry would be
	// served ahead of a more urgent one behind it.
	s.mu.Lock()
	s.listing = true
	s.updateHold()
	s.mu.Unlock()
	for _, e := range m.Entries {
		if e.Cancel {
			s.queue.Cancel(e.CID)
			continue
		}
		w := wire.Want{CID: e.CID, Urgency: scheduler.Urgency{Priority: e.Priority, Deadline: s.deadlines[e.CID]}}
		if s.has(featureDelta) {
			w.Base = s.bases[e.CID]
		}
		s.queue.Want(wire.Request{Want: w, DontHave: e.SendDontHave, Linger: !e.SendDontHave})
	}
	s.bases = nil
	s.deadlines = nil
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listing = false
	s.updateHold()
}

// updateHold holds blocks back or lets them go. The caller holds mu.
func (s *responder) updateHold() {
	hold := s.listing || !s.marks.Open() || !s.sender.Hungry()
	if hold != s.held {
		s.held = hold
		s.queue.Hold(hold)
	}
}

func (s *responder) progress(m *message.Progress, now time.Time) error {
	if s.has(featureLanes) {
		return s.laneProgress(s.first, m, now)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.marks.Acked(m.Blocks) {
		return fmt.Errorf("%w: progress counts %d blocks, more than were sent", message.ErrInvalid, m.Blocks)
	}
	s.updateHold()
	s.measure(m.Bytes, now)
	return nil
}

// measure takes the total of plain bytes acknowledged, for automatic compression. The
// caller holds mu.
func (s *responder) measure(total uint64, now time.Time) {
	if rate, ok := s.rate.acked(total, now); ok {
		s.w.policy.report(&s.rate, rate, now)
	}
}

// write takes replies from the queue until that closes. Unless spreading, it writes blocks
// to the stream itself, until the sender starts to spread them. From then on it queues them for the lanes.
func (s *responder) write(spreading bool) error {
	out := &batch{send: s.send}
	for {
		r, ok := s.queue.Next(out.empty())
		var err error
		switch {
		case !ok && out.empty():
			return nil
		case !ok:
			err = out.flush()
		case r.Kind != wire.ReplyBlock:
			err = s.writeShort(out, r)
			s.queue.Done(r, err == nil)
		case spreading:
			s.queueBlock(r)
		case s.isSpreading():
			// What this goroutine has gathered must go before the first piece does.
			err = out.flush()
			spreading = true
			s.startSpreading()
			s.queueBlock(r)
		default:
			err = s.writeBlock(out, r)
			s.queue.Done(r, err == nil)
		}
		if err != nil {
			return err
		}
	}
}

func (s *responder) isSpreading() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.sender.Spreading()
}

// writeShort writes a reply that is no block.
func (s *responder) writeShort(out *batch, r wire.Reply) error {
	switch r.Kind {
	case wire.ReplyHave:
		return out.add(&message.Have{CID: r.CID}, nil)
	case wire.ReplyDontHave:
		return out.add(&message.DontHave{CID: r.CID}, nil)
	case wire.ReplyNews:
		out.frames = appendNews(out.frames, r.News)
		return out.flushIfFull()
	case wire.ReplyThrottled:
		s.mu.Lock()
		s.throttledAt = time.Now()
		s.mu.Unlock()
		if s.has(featureThrottled) {
			return out.add(&message.Throttled{BytesPerSecond: uint64(r.Rate)}, nil)
		}
	}
	return nil
}

func (s *responder) writeBlock(out *batch, r wire.Reply) error {
	b := s.encode(r)
	if b.Encoding != 0 {
		defer wire.Free(b.Data)
	}
	now := time.Now()
	s.mu.Lock()
	if s.has(featureLanes) {
		s.sender.Sent(b, now)
	} else {
		s.marks.Sent(b.Size)
	}
	s.rate.sent(b.Size, now)
	s.updateHold()
	s.mu.Unlock()
	return out.add(b.Message(), b.Data)
}

// queueBlock gives a block to the lanes. It frees the block's place in the provider, so that
// a slow lane does not keep that from other peers.
func (s *responder) queueBlock(r wire.Reply) {
	b := s.encode(r)
	r.Kept = b.Encoding == 0
	s.queue.Done(r, true)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sender.Queue(b)
	s.senderChanged()
}

// encode returns the block as a delta or compressed, in a buffer of its own, if either is
// wanted and smaller. Otherwise its data is the reply's.
func (s *responder) encode(r wire.Reply) *lanes.Block {
	b := &lanes.Block{CID: r.CID, Base: r.Base, Size: len(r.Data), Data: r.Data}
	compress := s.has(featureCompressed) && (s.has(featureInsist) || s.rate.slow())
	if !compress && r.BaseData == nil {
		return b
	}
	scratch := wire.Alloc(len(r.Data))
	if r.BaseData != nil {
		if data, e, ok := codec.EncodeDelta(scratch[:0], r.Data, r.BaseData); ok {
			b.Data, b.Encoding, b.Delta = data, uint8(e), true
			return b
		}
	}
	if compress {
		start := time.Now()
		if data, e, ok := codec.Encode(scratch[:0], r.Data); ok {
			s.w.policy.encoded(len(r.Data), time.Since(start))
			b.Data, b.Encoding = data, uint8(e)
			return b
		}
	}
	wire.Free(scratch)
	return b
}

// send writes to the stream itself, which several goroutines do.
func (s *responder) send(frames, data []byte) error {
	s.writing <- struct{}{}
	defer func() { <-s.writing }()
	return s.out(frames, data)
}
