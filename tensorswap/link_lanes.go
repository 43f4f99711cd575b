package tensorswap

import (
	"context"
	"errors"
	"slices"

	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/tensorswap/internal/message"
)

// AllowLanes implements wire.LaneLink.
func (l *link) AllowLanes(divisor int) {
	var lanes uint32
	if divisor > 0 {
		lanes = uint32(max(l.w.cfg.MaxConnections/divisor-1, 0))
	}
	before := l.allowedLanes.Swap(lanes)
	if before != lanes && l.has(featureLanes) {
		l.offerLanes()
	}
}

// offerLanes tells the provider how many connections it may use now. The first offer
// answers the provider's Hello, which lets it measure the round trip.
func (l *link) offerLanes() {
	l.post(func() {
		offer := &message.LaneOffer{Token: l.token, Most: 1 + l.allowedLanes.Load()}
		l.outbox = append(l.outbox, outgoing{Message: offer})
	})
}

// completeOffer adds the transports to an offer that is about to be sent. That takes a look
// at the peer's addresses, which the caller of AllowLanes may not wait for.
func (l *link) completeOffer(m message.Message) {
	if offer, ok := m.(*message.LaneOffer); ok && offer.Most > 1 {
		offer.Transports = l.w.cfg.Connector.Transports(l.stream.Conn())
	}
}

// openLanes does as the provider asks, within this node's limits.
func (l *link) openLanes(m *message.OpenLanes) {
	first := l.stream.Conn()
	if !l.has(featureLanes) || l.allowedLanes.Load() == 0 || !slices.Contains(l.w.cfg.Connector.Transports(first), m.Transport) {
		return
	}
	l.w.lanes.open(l.ctx, &l.laneWork, l, first, l.token, m.Transport, int(min(m.Count, maxLanes)))
}

// runLane implements laneOwner. Blocks and pieces come down a lane, and only Progress goes
// up. The provider sends again whatever is lost with it.
func (l *link) runLane(lane wire.Lane) {
	if !l.laneWork.join() {
		return
	}
	defer l.laneWork.leave()
	l.connections.Add(1)
	defer l.connections.Add(-1)
	ctx, cancel := context.WithCancel(l.ctx)
	in := newInflow(l, lane.Transport())
	err := runDuplex(
		func() error { return l.readLane(lane, in) },
		func() error { return acknowledge(ctx, lane, in) },
		func() {
			cancel()
			_ = lane.Close()
		})
	if errors.Is(err, wire.ErrInvalid) {
		l.cancel(err)
	}
}

func (l *link) readLane(lane wire.Lane, in *inflow) error {
	r := message.NewReader(l.w.cfg.Receiver.Meter(l.peer, lane), wire.Alloc)
	for {
		m, err := r.Next()
		if err != nil {
			return err
		}
		if _, err := in.take(m); err != nil {
			return err
		}
	}
}

func acknowledge(ctx context.Context, lane wire.Lane, in *inflow) error {
	out := wire.Patient(lane)
	var frames []byte
	for {
		select {
		case <-in.wake:
		case <-ctx.Done():
			return ctx.Err()
		}
		frames = in.appendProgress(frames[:0])
		if _, err := out.Write(frames); err != nil {
			return err
		}
	}
}

// carried counts bytes that came by a transport.
func (l *link) carried(transport string, bytes int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.byTransport[transport] += int64(bytes)
	if l.byTransport[transport] > l.byTransport[l.busiest] {
		l.busiest = transport
	}
}

// Path implements wire.PathLink.
func (l *link) Path() wire.Path {
	l.mu.Lock()
	defer l.mu.Unlock()
	return wire.Path{Connections: int(l.connections.Load()), Transport: l.busiest}
}
