package tensorswap

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/scheduler"
	"github.com/tensorswap/tswap/tensorswap/internal/lanes"
	"github.com/tensorswap/tswap/tensorswap/internal/message"
)

// maxEncoders bounds the goroutines that read and encode the blocks of one stream.
const maxEncoders = 8

// laneEnd is the provider's end of one of a stream's connections.
type laneEnd struct {
	// wake tells its writer to look for a piece.
	wake chan struct{}
	// stop ends it. It is nil for the stream's own.
	stop func()
}

func newLaneEnd(stop func()) *laneEnd { return &laneEnd{wake: make(chan struct{}, 1), stop: stop} }

// takeOffer notes how many connections the requester will take. The first offer answers our
// Hello.
func (s *responder) takeOffer(m *message.LaneOffer, now time.Time) {
	if !s.has(featureLanes) {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.offer == nil {
		roundTrip := now.Sub(s.helloAt)
		s.sender.RoundTrip(roundTrip)
		s.rate.tookRoundTrip(roundTrip)
		s.token = m.Token
		s.unregister = s.w.lanes.register(laneKey{s.conn.RemotePeer(), m.Token}, s)
	}
	s.offer = m
	if m.Most > 1 && !s.local {
		s.sender.ExpectLanes()
	}
	if m.Most > 1 && !s.tuning {
		s.tuning = true
		s.laneWork.start(s.tune)
	}
}

// tune looks after the lanes for as long as there are any, or may be.
func (s *responder) tune() {
	ownTransports := s.w.cfg.Connector.Transports(s.conn)
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-timer.C:
		case <-s.ctx.Done():
			return
		}
		s.mu.Lock()
		if s.offer.Most <= 1 && len(s.sender.Lanes()) == 1 {
			s.tuning = false
			s.mu.Unlock()
			return
		}
		now := time.Now()
		resend, dead := s.sender.Rescue(now)
		change := s.sender.Tune(s.laneLimits(ownTransports, now), now)
		s.senderChanged()
		timer.Reset(s.sender.TickPeriod())
		s.mu.Unlock()

		if change.Rate > 0 {
			s.w.cfg.Log.Debug("measured a transfer", "peer", s.conn.RemotePeer(), "connections", change.Active, "bytes_per_second", int64(change.Rate))
		}
		s.resend(resend)
		for _, l := range slices.Concat(dead, change.Close) {
			l.Conn.(*laneEnd).stop()
		}
		for transport, count := range change.Open {
			s.openLanes(transport, count, len(ownTransports) > 0)
		}
	}
}

// laneLimits returns what the sender may do now. The caller holds mu.
func (s *responder) laneLimits(ownTransports []string, now time.Time) lanes.Limits {
	limits := lanes.Limits{
		Most:       min(int(min(s.offer.Most, maxLanes)), len(s.sender.Lanes())+s.w.lanes.room(s.conn.RemotePeer())),
		Transports: s.offer.Transports,
		NodeBytes:  s.w.delivered.Load(),
	}
	if len(ownTransports) > 0 {
		limits.Transports = ownTransports
	}
	// Lanes cannot help against our own limits, nor between two processes of one machine.
	// A tunnel also ends on loopback, but has been found slow.
	throttled := now.Sub(s.throttledAt) < throttleMemory
	if throttled || s.local && (s.w.cfg.Limited || !s.rate.slow()) {
		limits.Most = 1
	}
	return limits
}

// throttleMemory is how long after a Throttled the limit is taken to be what slows a stream.
const throttleMemory = 10 * time.Second

func (s *responder) openLanes(transport string, count int, weDial bool) {
	if weDial {
		s.w.lanes.open(s.ctx, &s.laneWork, s, s.conn, s.token, transport, count)
		return
	}
	// If the write fails, so does the stream.
	_ = s.send(message.Append(nil, &message.OpenLanes{Transport: transport, Count: uint32(count)}), nil)
}

// resend wants blocks again on the requester's behalf. They were the most urgent when they
// were first sent, and are late now.
func (s *responder) resend(blocks []*lanes.Block) {
	for _, b := range blocks {
		want := wire.Want{CID: b.CID, Base: b.Base, Urgency: scheduler.Urgency{Priority: 2 * scheduler.Critical}}
		s.queue.Want(wire.Request{Want: want, DontHave: true})
	}
}

// senderChanged lets blocks come or holds them, and wakes a lane that can send. The caller
// holds mu.
func (s *responder) senderChanged() {
	s.updateHold()
	if l := s.sender.Ready(); l != nil {
		select {
		case l.Conn.(*laneEnd).wake <- struct{}{}:
		default:
		}
	}
}

// runLane implements laneOwner.
func (s *responder) runLane(conn wire.Lane) {
	if !s.laneWork.join() {
		return
	}
	defer s.laneWork.leave()
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	s.mu.Lock()
	if len(s.sender.Lanes()) >= int(min(s.offer.Most, maxLanes)) {
		s.mu.Unlock()
		return
	}
	lane := s.sender.Add(conn.Transport(), newLaneEnd(cancel), time.Now())
	s.senderChanged()
	s.mu.Unlock()

	// Closing the connection also frees a writer that is stuck on it.
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	out := s.queue.Meter(wire.Patient(conn))
	_ = runDuplex(
		func() error { return s.readLane(conn, lane) },
		func() error { return s.writeLane(ctx, lane, &batch{send: writeBoth(out)}) },
		cancel)

	s.mu.Lock()
	resend, lost := s.sender.Remove(lane)
	s.rate.lost(lost)
	s.senderChanged()
	s.mu.Unlock()
	s.resend(resend)
}

func (s *responder) readLane(conn wire.Lane, lane *lanes.Lane) error {
	in := message.NewReader(conn, nil)
	for {
		m, err := in.Next()
		if err != nil {
			return err
		}
		if progress, ok := m.(*message.Progress); ok {
			if err := s.laneProgress(lane, progress, time.Now()); err != nil {
				return err
			}
		}
	}
}

func (s *responder) laneProgress(lane *lanes.Lane, m *message.Progress, now time.Time) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	sent, plain, ok := s.sender.Acked(lane, m.Blocks, now)
	if !ok {
		return fmt.Errorf("%w: progress counts %d blocks, more than were sent", message.ErrInvalid, m.Blocks)
	}
	s.w.delivered.Add(int64(sent))
	s.senderChanged()
	s.measure(s.rate.acknowledged+uint64(plain), now)
	return nil
}

// writeLane writes the pieces that lane takes, until ctx ends or a write fails.
func (s *responder) writeLane(ctx context.Context, lane *lanes.Lane, out *batch) error {
	wake := lane.Conn.(*laneEnd).wake
	for {
		s.mu.Lock()
		piece, ok := s.sender.Take(lane, time.Now())
		if ok {
			s.rate.sent(piece.Plain, time.Now())
		}
		s.senderChanged()
		s.mu.Unlock()
		if ok {
			err := out.add(piece.Message, piece.Data)
			s.mu.Lock()
			s.sender.Written(piece)
			s.mu.Unlock()
			if err != nil {
				return err
			}
			continue
		}
		if err := out.flush(); err != nil {
			return err
		}
		select {
		case <-wake:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func encoders() int { return min(runtime.GOMAXPROCS(0), maxEncoders) }

// startSpreading makes the stream's own connection a lane like the others, and has more
// goroutines read and encode. If one of them fails, so does the stream.
func (s *responder) startSpreading() {
	s.mu.Lock()
	s.rate.setEncoders(encoders())
	s.mu.Unlock()
	s.laneWork.start(func() {
		defer s.stop()
		_ = s.writeLane(s.ctx, s.first, &batch{send: s.send})
	})
	for range encoders() - 1 {
		s.laneWork.start(func() {
			defer s.stop()
			_ = s.write(true)
		})
	}
}
