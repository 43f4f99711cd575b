package tensorswap

import (
	"context"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/tensorswap/internal/lanes"
	"github.com/tensorswap/tswap/tensorswap/internal/message"
)

const (
	// helloTimeout is how long wants that could use an extension wait for the provider's
	// Hello. A provider that implements only the draft never sends one.
	helloTimeout = 2 * time.Second
	// rememberedTensors bounds the record of which tensors have been described.
	rememberedTensors = 4096
	// In a list of more than manyWants, only the descriptions that matter are sent.
	manyWants = 64
)

// link is the requester's end of a stream.
type link struct {
	w      *Wire
	stream network.Stream
	peer   peer.ID
	ctx    context.Context
	cancel context.CancelCauseFunc
	// first is what comes on the stream itself.
	first *inflow
	// helloDone is closed when the provider's first message has set features.
	helloDone chan struct{}
	features  atomic.Uint64

	described map[*wire.Tensor]struct{} // belongs to the caller of Send

	token        uint64
	allowedLanes atomic.Uint32
	findSubnet   sync.Once
	onSubnet     bool
	connections  atomic.Int32
	laneWork     laneGroup
	pieces       lanes.Assembler

	mu     sync.Mutex
	outbox []outgoing
	// swarm holds Join and Leave, which wait for Hello without holding wants up.
	swarm       []message.Message
	byTransport map[string]int64
	busiest     string // of those
}

// outgoing is a message to send. It is dropped if the provider lacks the feature that it
// needs.
type outgoing struct {
	message.Message
	needs uint64
}

// Link makes a link of a stream on which Protocol has been agreed.
func (w *Wire) Link(s network.Stream) wire.Link {
	transport := wire.TransportOf(s.Conn().RemoteMultiaddr())
	l := &link{
		w: w, stream: s, peer: s.Conn().RemotePeer(),
		helloDone:   make(chan struct{}),
		described:   make(map[*wire.Tensor]struct{}),
		token:       rand.Uint64(),
		outbox:      []outgoing{{Message: &message.Hello{Features: w.features}}},
		byTransport: make(map[string]int64),
		busiest:     transport,
	}
	l.ctx, l.cancel = context.WithCancelCause(context.Background())
	l.first = newInflow(l, transport)
	l.connections.Store(1)
	w.streams.Own(s, l.run)
	return l
}

func (l *link) run() {
	if l.w.lanes != nil {
		unregister := l.w.lanes.register(laneKey{l.peer, l.token}, l)
		defer unregister()
	}
	err := runDuplex(l.read, l.write, func() {
		l.cancel(nil)
		_ = l.stream.Reset()
	})
	l.w.cfg.Receiver.Broken(l.peer, l, wire.Blame(l.stream, err))
	l.laneWork.wait()
}

func (l *link) has(feature uint64) bool { return l.features.Load()&feature != 0 }

func (l *link) Protocol() string { return string(Protocol) }
func (l *link) Explicit() bool   { return true }

func (l *link) Close() {
	l.cancel(nil)
	_ = l.stream.SetDeadline(time.Now()) // unlike Reset, this cannot block
}

func (l *link) Send(wants []wire.Want, cancels []cid.Cid) {
	var (
		out       []outgoing
		list      message.WantList
		bases     message.Bases
		deadlines message.Deadlines
		now       = time.Now()
	)
	list.Entries = make([]message.WantEntry, 0, len(wants))
	for _, c := range cancels {
		out = append(out, outgoing{Message: &message.Cancel{CID: c}})
	}
	for _, w := range wants {
		// Send the priority without the boosts that the provider can work out itself:
		// from the deadline, and from the tensor's description.
		u := w.Urgency
		if len(wants) > manyWants && notWorthDescribing(w.Tensor) {
			w.Tensor = nil
		}
		if m := l.describe(w.Tensor, now); m != nil {
			out = append(out, outgoing{Message: m})
		}
		if w.Tensor != nil {
			u.Dependents = false
		} else if !u.Deadline.IsZero() {
			deadlines.Entries = append(deadlines.Entries, message.Deadline{CID: w.CID, Millis: millisUntil(u.Deadline, now)})
		}
		if w.Base.Defined() {
			bases.Pairs = append(bases.Pairs, message.BasePair{CID: w.CID, Base: w.Base})
		}
		u.Deadline = time.Time{}
		list.Entries = append(list.Entries, message.WantEntry{CID: w.CID, Priority: u.At(now), SendDontHave: true})
	}
	if len(bases.Pairs) > 0 {
		out = append(out, outgoing{&bases, featureDelta})
	}
	if len(deadlines.Entries) > 0 {
		out = append(out, outgoing{&deadlines, featureDeadlines})
	}
	if len(list.Entries) > 0 {
		out = append(out, outgoing{Message: &list})
	}
	l.post(func() { l.outbox = append(l.outbox, out...) })
}

// notWorthDescribing reports whether t is one short chunk with no rules, whose description
// would cost the provider as much as serving it and change nothing.
func notWorthDescribing(t *wire.Tensor) bool {
	return t != nil && t.Size < shortBlock && len(t.Chunks) == 1 && len(t.After) == 0 &&
		!t.Urgency.Dependents && t.Urgency.Deadline.IsZero()
}

// describe returns the metadata to send ahead of a tensor's first want.
func (l *link) describe(t *wire.Tensor, now time.Time) *message.TensorMetadata {
	if _, known := l.described[t]; known || t == nil {
		return nil
	}
	if len(l.described) >= rememberedTensors {
		clear(l.described)
	}
	l.described[t] = struct{}{}
	// A file can hold a tensor that the message cannot: its chunks then go
	// undescribed.
	if m := toMetadata(t, now); m.Validate() == nil {
		return m
	}
	return nil
}

func (l *link) Join(root cid.Cid, fetching bool) {
	l.postSwarm(&message.Join{Root: root, Fetching: fetching})
}

func (l *link) Leave(root cid.Cid) { l.postSwarm(&message.Leave{Root: root}) }

func (l *link) postSwarm(m message.Message) {
	l.post(func() { l.swarm = append(l.swarm, m) })
}

// post changes what there is to write, and wakes the writer.
func (l *link) post(change func()) {
	l.mu.Lock()
	change()
	l.mu.Unlock()
	l.first.signal()
}

func (l *link) isHelloDone() bool {
	select {
	case <-l.helloDone:
		return true
	default:
		return false
	}
}

func (l *link) write() error {
	var (
		out        = wire.Patient(l.stream)
		frames     []byte
		helloTimer = time.NewTimer(helloTimeout)
		waiting    = true
	)
	defer helloTimer.Stop()
	for {
		select {
		case <-l.first.wake:
		case <-l.ctx.Done():
			return context.Cause(l.ctx)
		}
		l.mu.Lock()
		batch := l.outbox
		l.outbox = nil
		if l.isHelloDone() {
			for _, m := range l.swarm {
				batch = append(batch, outgoing{m, featureSwarm})
			}
			l.swarm = nil
		}
		l.mu.Unlock()

		frames = l.first.appendProgress(frames[:0])
		for _, m := range batch {
			if m.needs != 0 && waiting {
				if _, err := out.Write(frames); err != nil { // our own Hello may be among them
					return err
				}
				frames = frames[:0]
				waiting = false
				select {
				case <-l.helloDone:
				case <-helloTimer.C:
				case <-l.ctx.Done():
				}
			}
			if m.needs == 0 || l.has(m.needs) {
				l.completeOffer(m.Message)
				frames = message.Append(frames, m.Message)
			}
		}
		if _, err := out.Write(frames); err != nil {
			return err
		}
	}
}

func (l *link) read() error {
	from, to := l.peer, l.w.cfg.Receiver
	r := message.NewReader(to.Meter(from, l.stream), wire.Alloc)
	for first := true; ; first = false {
		m, err := r.Next()
		if err != nil {
			return err
		}
		if first {
			l.takeHello(m)
		}
		taken, err := l.first.take(m)
		if err != nil {
			return err
		}
		if taken {
			continue
		}
		switch m := m.(type) {
		case *message.OpenLanes:
			l.openLanes(m)
		case *message.Have:
			to.Presence(from, m.CID, true)
		case *message.DontHave:
			to.Presence(from, m.CID, false)
		case *message.Throttled:
			to.Throttled(from, int64(min(m.BytesPerSecond, 1<<62)))
		default:
			if news, ok := toNews(m); ok {
				to.News(from, news)
			}
		}
	}
}

// takeHello settles the features from the provider's first message.
func (l *link) takeHello(m message.Message) {
	if hello, ok := m.(*message.Hello); ok {
		l.features.Store(hello.Features & l.w.features)
	}
	close(l.helloDone)
	if l.has(featureLanes) {
		l.offerLanes()
	}
	l.first.signal()
}
