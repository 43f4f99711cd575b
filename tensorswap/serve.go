package tensorswap

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/network"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/tensorswap/tswap/internal/content/codec"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/scheduler"
	"github.com/tensorswap/tswap/tensorswap/internal/message"
)

const (
	// batchSize is how many bytes of short frames are gathered into one write.
	batchSize = 240 << 10
	// A block that is not shorter than this is written from its own buffer.
	shortBlock = 64 << 10
)

// responder is the provider's end of a stream.
type responder struct {
	w     *Wire
	conn  network.Conn
	queue wire.Queue
	in    *message.Reader
	// features is what both sides offer.
	features atomic.Uint64

	writing sync.Mutex
	out     io.Writer

	// Both apply to the next WantList alone. They belong to the reader.
	bases     map[cid.Cid]cid.Cid
	deadlines map[cid.Cid]time.Time
	// seal is for the next Gradient, and belongs to the reader too.
	seal *message.Seal

	mu    sync.Mutex
	marks scheduler.Watermarks
	rate  streamRate
	// listing is set while a WantList is being taken in.
	listing bool
}

func (w *Wire) serve(stream network.Stream) {
	conn := stream.Conn()
	queue := w.cfg.Server.Open(conn.RemotePeer(), conn.RemoteMultiaddr())
	s := &responder{w: w, conn: conn, queue: queue, in: message.NewReader(stream, nil)}
	s.out = s.queue.Meter(wire.Patient(stream))
	s.rate.loopback = manet.IsIPLoopback(conn.RemoteMultiaddr()) && !w.cfg.Limited
	s.rate.fast.Store(s.rate.loopback)
	defer w.policy.forget(&s.rate)
	err := runDuplex(s.read, s.write, func() {
		s.queue.Close()
		_ = stream.Reset()
	})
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
	s.queue.Hold(true)
	s.listing = true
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
func (s *responder) updateHold() { s.queue.Hold(s.listing || !s.marks.Open()) }

func (s *responder) progress(m *message.Progress, now time.Time) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.marks.Acked(m.Blocks) {
		return fmt.Errorf("%w: progress counts %d blocks, more than were sent", message.ErrInvalid, m.Blocks)
	}
	s.updateHold()
	if rate, ok := s.rate.acked(m.Bytes, now); ok {
		s.w.policy.report(&s.rate, rate, now)
	}
	return nil
}

func (s *responder) write() error {
	var frames []byte
	for {
		r, ok := s.queue.Next(len(frames) == 0)
		if !ok && len(frames) == 0 {
			return nil
		}
		var err error
		if ok {
			frames, err = s.reply(frames, r)
			s.queue.Done(r, err == nil)
		}
		if err == nil && (!ok || len(frames) >= batchSize) {
			err = s.send(frames, nil)
			frames = frames[:0]
		}
		if err != nil {
			return err
		}
	}
}

// reply adds r to frames, or writes both if r is long.
func (s *responder) reply(frames []byte, r wire.Reply) ([]byte, error) {
	switch r.Kind {
	case wire.ReplyHave:
		return message.Append(frames, &message.Have{CID: r.CID}), nil
	case wire.ReplyDontHave:
		return message.Append(frames, &message.DontHave{CID: r.CID}), nil
	case wire.ReplyNews:
		return appendNews(frames, r.News), nil
	case wire.ReplyThrottled:
		if s.has(featureThrottled) {
			frames = message.Append(frames, &message.Throttled{BytesPerSecond: uint64(r.Rate)})
		}
		return frames, nil
	}

	var m message.Message = &message.Block{CID: r.CID, Data: r.Data}
	data := r.Data
	if encoded, scratch := s.encode(r); scratch != nil {
		defer wire.Free(scratch)
		if encoded != nil {
			m = encoded
			data = encoded.Data
		}
	}
	s.mu.Lock()
	s.marks.Sent(len(r.Data))
	s.rate.sent(len(r.Data), time.Now())
	if !s.marks.Open() {
		s.updateHold()
	}
	s.mu.Unlock()
	frames = message.AppendHead(frames, m)
	if len(data) < shortBlock {
		return append(frames, data...), nil
	}
	return frames[:0], s.send(frames, data)
}

// encode returns the block as a delta or compressed, or nil if neither is wanted or
// smaller. The caller frees scratch, which may be set in either case.
func (s *responder) encode(r wire.Reply) (m *message.EncodedBlock, scratch []byte) {
	compress := s.has(featureCompressed) && (s.has(featureInsist) || s.rate.slow())
	if !compress && r.BaseData == nil {
		return nil, nil
	}
	scratch = wire.Alloc(len(r.Data))
	m = &message.EncodedBlock{CID: r.CID, Size: uint32(len(r.Data))}
	if r.BaseData != nil {
		if data, e, ok := codec.EncodeDelta(scratch[:0], r.Data, r.BaseData); ok {
			m.Data = data
			m.Encoding = uint8(e)
			m.Base = r.Base
			return m, scratch
		}
	}
	if compress {
		start := time.Now()
		if data, e, ok := codec.Encode(scratch[:0], r.Data); ok {
			s.w.policy.encoded(len(r.Data), time.Since(start))
			m.Data = data
			m.Encoding = uint8(e)
			return m, scratch
		}
	}
	return nil, scratch
}

func (s *responder) send(frames, data []byte) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if _, err := s.out.Write(frames); err != nil {
		return err
	}
	_, err := s.out.Write(data)
	return err
}
