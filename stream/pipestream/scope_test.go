package pipestream

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

func nested(depth int) Part {
	if depth == 0 {
		return leaf("x")
	}
	return branch(nil, nested(depth-1))
}

func TestEntitiesNestSevenDeepAndNoDeeper(t *testing.T) {
	s := serve(t, ServerConfig{}, nil)
	c := s.dial(ClientConfig{})
	wantResult(t, c, nested(7), "(((((((x)))))))")
	_, err := c.Send(t.Context(), nested(8))
	wantCode(t, err, DepthExceeded)

	p := s.puppet(Capabilities{})
	for scope := range uint16(8) {
		p.send(Header{ID: 1, Parent: uint32(min(scope, 1)), Scope: scope, Children: 1, childScope: scope + 1}, "")
	}
	p.fails(7, 1, DepthExceeded)
	p.fails(0, 1, DepthExceeded)
}

func TestAClaimedSizeMustBeThere(t *testing.T) {
	doc := branch(nil, leaf("abc"))
	doc.Size = 4
	_, err := serve(t, ServerConfig{}, nil).dial(ClientConfig{}).Send(t.Context(), doc)
	wantCode(t, err, EntityInvalid)
}

func TestParseMustSendTheChildrenThatItDeclares(t *testing.T) {
	s := serve(t, ServerConfig{}, nil)
	c := s.dial(ClientConfig{})
	doc := branch(nil, leaf("a"))
	doc.Children = 2
	_, err := c.Send(t.Context(), doc)
	wantCode(t, err, EntityInvalid)
	check(t, c.Checkpoint(t.Context(), "it is resolved"))
	s.wantNothingSunk()
}

func TestScopeIDsAreUsedAgain(t *testing.T) {
	c := serve(t, ServerConfig{}, nil).dial(ClientConfig{})
	for range 3 {
		c.mu.Lock()
		c.lastScope = 0xFFFE
		c.mu.Unlock()
		wantResult(t, c, branch(nil, nested(2), nested(1)), "(((x)) (x))")
	}
	if len(c.spaces) != 1 {
		t.Errorf("%d scopes are still taken", len(c.spaces))
	}
}

func TestManyDocumentsShareFewStreams(t *testing.T) {
	c := serve(t, ServerConfig{Limits: Limits{Streams: 2}}, nil).dial(ClientConfig{})
	results := make(chan error)
	for i := range 8 {
		parts := slices.Repeat([]Part{branch(nil, leaf("a"), nested(2))}, 20)
		if i%2 == 1 {
			parts[5] = corrupt("b")
		}
		go func() { _, err := c.Send(t.Context(), branch(nil, parts...)); results <- err }()
	}
	failed := 0
	for range 8 {
		if err := <-results; err != nil {
			wantCode(t, err, IntegrityError)
			failed++
		}
	}
	check(t, c.Checkpoint(t.Context(), ""))
	if failed != 4 {
		t.Errorf("%d failed", failed)
	}
}

func TestACheckpointWaitsForEntitiesManifestsAndNestedCheckpoints(t *testing.T) {
	p := serve(t, ServerConfig{}, nil).puppet(Capabilities{})
	satisfied := func(want string) {
		t.Helper()
		if f := until[checkpointFrame](p, nil); f.id != want || f.flags&1 == 0 {
			t.Fatalf("%+v is satisfied, not %s", f, want)
		}
		p.seen = nil
	}
	waits := func() {
		t.Helper()
		p.sync()
		if saw[checkpointFrame](p) {
			t.Fatalf("satisfied too soon: %+v", p.seen)
		}
	}
	// Entity 1 has not even been heard of. The name would put it first.
	p.say(checkpointFrame{id: "0", entity: 2})
	p.hears(0, 2, AtCheckpoint)
	waits()
	p.send(Header{ID: 1}, "a")
	satisfied("0")

	p.send(Header{ID: 2, Children: 1, childScope: 1}, "")
	p.hears(0, 2, Dehydrating)
	p.say(checkpointFrame{id: "manifest", entity: 2})
	waits()
	p.send(Header{ID: 1, Parent: 2, Scope: 1}, "b")
	satisfied("manifest")

	p.say(checkpointFrame{id: "inner", entity: 2, scope: 2}, checkpointFrame{id: "outer", entity: 3})
	waits()
	p.send(Header{ID: 3, Children: 2, childScope: 2}, "")
	p.send(Header{ID: 1, Parent: 3, Scope: 2}, "c")
	satisfied("inner")
	satisfied("outer")
}

func TestACheckpointTimesOut(t *testing.T) {
	p := serve(t, ServerConfig{Limits: Limits{CheckpointTimeout: time.Millisecond}}, nil).puppet(Capabilities{})
	p.say(checkpointFrame{entity: 2, timeout: time.Hour})
	p.isClosedWith(IdleTimeout)
}

func TestABarrierHoldsBackOneSubtreeOnly(t *testing.T) {
	p := serve(t, ServerConfig{}, nil).puppet(Capabilities{})
	p.send(Header{ID: 1, Children: 1, childScope: 4}, "")
	p.say(barrierFrame{scope: 4, parent: 1})
	p.send(Header{ID: 2}, "another document goes on")
	p.hears(0, 2, Complete)
	if saw[barrierFrame](p) {
		t.Fatal("released too soon")
	}
	p.send(Header{ID: 1, Parent: 1, Scope: 4}, "")
	if f := until[barrierFrame](p, nil); f != (barrierFrame{true, 4, 1}) || !saw[digestFrame](p) {
		t.Errorf("got %+v after %+v", f, p.seen)
	}

	// The server reads nothing until Parse is at its barrier.
	var read atomic.Int32
	atBarrier := make(chan struct{})
	s := serve(t, ServerConfig{}, func(p *Pipeline) {
		p.Passthrough = func(context.Context, *Entity) error {
			<-atBarrier
			read.Add(1)
			return nil
		}
	})
	wantResult(t, s.dial(ClientConfig{}), Part{Header: Header{Children: 2}, Parse: func(_ context.Context, s *Scope) error {
		sendErr := s.Send(nested(3))
		close(atBarrier)
		if err := errors.Join(sendErr, s.Barrier()); err != nil {
			return err
		}
		return s.Send(leaf(strings.Repeat("y", int(read.Load()))))
	}}, "((((x))) yyyyy)")
}
