package pipestream

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

func TestCompletionModesAndFailureActions(t *testing.T) {
	c := serve(t, ServerConfig{}, nil).dial(ClientConfig{})
	for _, test := range []struct {
		policy   Policy
		children string // an x is corrupt
		want     string // empty if the parent fails
	}{
		{Policy{}, "ab", "(a b)"},
		{Policy{}, "ax", ""},
		{Policy{Mode: Strict, OnFailure: Skip}, "ax", ""},
		{Policy{Mode: Lenient}, "xa", "(FAILED a)"},
		{Policy{Mode: Lenient}, "xx", ""},
		{Policy{Mode: BestEffort}, "xx", "(FAILED FAILED)"},
		{Policy{Mode: Quorum, MinSuccess: 0.6}, "abcxx", "(a b c FAILED FAILED)"},
		{Policy{Mode: Quorum, MinSuccess: 0.6}, "abxxx", ""},
		{Policy{Mode: Lenient, OnFailure: Skip}, "ax", "(a SKIPPED)"},
		{Policy{Mode: Lenient, OnFailure: Defer}, "ax", "(a DEFERRED)"},
		{Policy{Mode: Lenient, OnFailure: Retry, RetryDelay: -1}, "ax", "(a FAILED)"},
	} {
		var parts []Part
		for _, name := range strings.Split(test.children, "") {
			parts = append(parts, map[bool]Part{false: leaf(name), true: corrupt(name)}[name == "x"])
		}
		o, err := c.Send(t.Context(), branch(&test.policy, parts...))
		if string(o.Result) != test.want {
			t.Errorf("%+v: got %q, %v", test, o.Result, err)
		} else if test.want == "" {
			wantCode(t, err, IntegrityError)
		}
	}
}

func TestRetriesAreCounted(t *testing.T) {
	var tries atomic.Int32
	c := serve(t, ServerConfig{}, func(p *Pipeline) {
		p.Transform = func(ctx context.Context, e *Entity, payload io.Reader) error {
			if e != e.Root && tries.Add(1) <= 3 {
				return errors.New("not yet")
			}
			return readText(ctx, e, payload)
		}
	}).dial(ClientConfig{})
	wantResult(t, c, branch(&Policy{OnFailure: Retry, RetryDelay: time.Millisecond}, leaf("a")), "(a)")
	tries.Store(0)
	_, err := c.Send(t.Context(), branch(&Policy{OnFailure: Retry, MaxRetries: 2, RetryDelay: -1}, leaf("a")))
	wantCode(t, err, InternalError)
	if tries.Load() != 3 {
		t.Errorf("tried %d times", tries.Load())
	}
}

func TestAStalledChildMeetsTheTimeoutAction(t *testing.T) {
	s := serve(t, ServerConfig{}, nil)
	for action, want := range map[Action]Status{0: Abandoned, Skip: Skipped, Retry: Retrying, Defer: Deferred} {
		p := s.puppet(Capabilities{})
		// A root governs itself, which leaves no parent to time out first.
		p.begin(Header{ID: 1, Policy: &Policy{Timeout: 10 * time.Millisecond, OnTimeout: action}}, "never sent")
		if f := p.hears(0, 1, want); f.extended != (want == Deferred) {
			t.Errorf("got %+v", f)
		}
	}
	// A child that never comes.
	for mode, want := range map[Mode]Status{Strict: Abandoned, BestEffort: Complete} {
		p := s.puppet(Capabilities{})
		p.send(Header{ID: 1, Children: 1, childScope: 1, Policy: &Policy{Mode: mode, Timeout: 300 * time.Millisecond}}, "")
		p.hears(0, 1, want)
	}
}

func TestNoModeExcusesAParentsOwnPayload(t *testing.T) {
	s := serve(t, ServerConfig{}, nil)
	p := s.puppet(Capabilities{})
	p.begin(Header{ID: 1, Children: 1, childScope: 1, Policy: &Policy{Mode: BestEffort, Timeout: 10 * time.Millisecond}}, "never sent")
	p.hears(0, 1, Abandoned)
	p.send(Header{ID: 2, Children: 1, childScope: 2, Checksum: make([]byte, 32), Policy: &Policy{Mode: BestEffort}}, "corrupt")
	p.fails(0, 2, IntegrityError)
	s.wantNothingSunk()
}

// pausing stops each payload that has no state after its first three bytes.
func pausing(detach bool) func(*Pipeline) {
	return func(p *Pipeline) {
		p.Transform = func(ctx context.Context, e *Entity, payload io.Reader) error {
			if e.State != nil || e.Length == 0 {
				return readText(ctx, e, payload)
			}
			head := make([]byte, 3)
			if _, err := io.ReadFull(payload, head); err != nil {
				return err
			}
			return &Pause{Reason: AwaitingApproval, State: []byte(strings.ToUpper(string(head))), Detach: detach}
		}
	}
}

func resuming(text string, stop *Stop) Part { return Part{Data: []byte(text), Resume: stop} }

func TestAYieldResumesWhereItStoppedAndOnlyOnce(t *testing.T) {
	var stop Stop
	s := serve(t, ServerConfig{}, pausing(false))
	c := s.dial(ClientConfig{Session: "s", Yielded: func(_ context.Context, _ Header, s Stop) error { stop = s; return nil }})
	wantResult(t, c, leaf("abcdef"), "ABCdef")
	if stop.Reason != AwaitingApproval || stop.BytesProcessed != 3 || !stop.Resumable {
		t.Errorf("stopped at %+v", stop)
	}
	_, err := s.dial(ClientConfig{Session: "s"}).Send(t.Context(), resuming("abcdef", &stop))
	wantCode(t, err, ClaimNotFound)
	wantResult(t, c, branch(nil, leaf("nested")), "(NESted)")

	_, err = s.dial(ClientConfig{Capabilities: Capabilities{NoLayer2: true}}).Send(t.Context(), leaf("abcdef"))
	wantCode(t, err, LayerUnsupported)
}

func TestAYieldTokenOutlastsARestartAndIsBoundToItsSessionAndEntity(t *testing.T) {
	var stop Stop
	cfg := ServerConfig{Ledger: memoryLedger{}}
	s := serve(t, cfg, pausing(false))
	_, _ = s.dial(ClientConfig{Session: "s", Yielded: func(ctx context.Context, _ Header, at Stop) error {
		stop = at
		s.stop()
		<-ctx.Done()
		return nil
	}}).Send(t.Context(), leaf("abcdef"))

	s = serve(t, cfg, pausing(false))
	for _, other := range []ClientConfig{{Session: "other"}, {Session: "s", FirstID: 2}, {Session: "s", Token: "stranger"}} {
		_, err := s.dial(other).Send(t.Context(), resuming("abcdef", &stop))
		wantCode(t, err, ClaimNotFound)
	}
	if o := wantResult(t, s.dial(ClientConfig{Session: "s"}), resuming("abcdef", &stop), "ABCdef"); !o.Resumed {
		t.Error("it started again")
	}
}

func deferred(t *testing.T, c *Client, text string) *Stop {
	t.Helper()
	o, _ := c.Send(t.Context(), leaf(text))
	if o.Status != Deferred || o.Stop == nil {
		t.Fatalf("got %+v", o)
	}
	return o.Stop
}

func TestAClaimIsRedeemedOnceInAnySessionAcrossRestarts(t *testing.T) {
	cfg := ServerConfig{Ledger: memoryLedger{}}
	s := serve(t, cfg, pausing(true))
	c := s.dial(ClientConfig{})
	stop, other := deferred(t, c, "abcdef"), deferred(t, c, "ghijkl")
	if gap := int64(stop.Claim - other.Claim); gap > -1<<20 && gap < 1<<20 || time.Until(stop.Expires).Round(time.Hour) != 24*time.Hour {
		t.Errorf("the claims are %+v and %+v", stop, other)
	}
	s.stop()

	s = serve(t, cfg, pausing(true))
	_, err := s.dial(ClientConfig{Token: "stranger"}).Claim(t.Context(), stop.Claim)
	wantCode(t, err, ClaimNotFound)
	c = s.dial(ClientConfig{})
	asked, err := c.Claim(t.Context(), stop.Claim)
	check(t, err)
	wantResult(t, c, resuming("abcdef", &asked), "ABCdef")
	s.stop()

	_, err = serve(t, cfg, pausing(true)).dial(ClientConfig{}).Send(t.Context(), resuming("abcdef", stop))
	wantCode(t, err, ClaimNotFound)
	if !strings.Contains(err.Error(), "redeemed already") {
		t.Error(err)
	}
}

func TestClaimsExpireAndAreBounded(t *testing.T) {
	s := serve(t, ServerConfig{Limits: Limits{Claims: 1}}, pausing(true))
	c := s.dial(ClientConfig{})
	stop := deferred(t, c, "abcdef")
	_, err := c.Send(t.Context(), leaf("one too many"))
	wantCode(t, err, EntityTooLarge)
	age := func(by time.Duration) {
		s.claims.mu.Lock()
		defer s.claims.mu.Unlock()
		r := s.claims.records[claimKey(stop.Claim)]
		r.Expires = r.Expires.Add(-by)
		s.claims.records[r.key] = r
	}
	age(25 * time.Hour)
	_, err = c.Send(t.Context(), resuming("abcdef", stop))
	wantCode(t, err, ClaimExpired)
	if len(s.States()) != 0 {
		t.Error("an expired claim's state is still wanted")
	}
	age(25 * time.Hour)
	deferred(t, c, "there is room again")
}

func TestAStoppingPointThatDoesNotHoldStartsAgain(t *testing.T) {
	var stale atomic.Bool
	c := serve(t, ServerConfig{}, func(p *Pipeline) {
		pausing(true)(p)
		p.Restore = func(context.Context, []byte) error { return map[bool]error{true: errors.New("gone")}[stale.Load()] }
	}).dial(ClientConfig{})
	for name, spoil := range map[string]func(*Part){
		"the checksum": func(p *Part) { p.Resume.StateChecksum[0]++ },
		"the payload":  func(p *Part) { p.Data = []byte("abcxyz") },
		"the state":    func(*Part) { stale.Store(true) },
	} {
		stale.Store(false)
		part := resuming("abcdef", deferred(t, c, "abcdef"))
		spoil(&part)
		// From the beginning, it pauses at the same place.
		if o, _ := c.Send(t.Context(), part); o.Resumed || o.Status != Deferred || o.Stop.BytesProcessed != 3 {
			t.Errorf("with %s changed: %+v", name, o)
		}
	}
}

func TestAResumableDocumentHasAClaimHoweverItEnds(t *testing.T) {
	s := serve(t, ServerConfig{}, func(p *Pipeline) {
		p.Snapshot = func(*Entity) ([]byte, error) { return []byte("saved "), nil }
	})
	for _, politely := range []bool{true, false} {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		c := s.dial(ClientConfig{})
		header := Header{Doc: "d", Resumable: true, Children: 2}
		_, _ = c.Send(ctx, Part{Header: header, Parse: func(ctx context.Context, children *Scope) error {
			check(t, errors.Join(children.Send(leaf("abc")), children.Checkpoint("half")))
			if politely {
				cancel()
			} else {
				_ = c.Close()
			}
			<-ctx.Done()
			return nil
		}})
		if got := <-s.ended; got != map[bool]Status{true: Deferred, false: Failed}[politely] {
			t.Errorf("it ended as %v", got)
		}
		c = s.dial(ClientConfig{})
		stop, err := c.FindClaim(t.Context(), "d")
		if err != nil || stop.BytesProcessed != 3 || stop.ChildrenComplete != 1 || stop.ChildrenTotal != 2 || stop.Checkpoint != "half" {
			t.Fatalf("found %+v, %v", stop, err)
		}
		doc := branch(nil, leaf("abc"), leaf("def"))
		doc.Header, doc.Resume = header, &stop
		wantResult(t, c, doc, "saved (abc def)")
		_, err = c.FindClaim(t.Context(), "d")
		wantCode(t, err, ClaimNotFound)
		<-s.ended
	}
}

func TestAHeldPayloadIsLeftOutUnlessItHasGone(t *testing.T) {
	held := sha256.Sum256([]byte("held"))
	c := serve(t, ServerConfig{}, func(p *Pipeline) {
		p.Holds = func(context.Context, []byte) bool { return true }
		p.Recall = func(_ context.Context, e *Entity) (int64, error) {
			if [32]byte(e.Checksum) != held {
				return -1, nil
			}
			e.Value = "recalled"
			return 4, nil
		}
	}).dial(ClientConfig{AskFirst: true})
	if !wantResult(t, c, leaf("held"), "recalled").Held || wantResult(t, c, leaf("gone"), "gone").Held {
		t.Error("the outcomes do not say which was held")
	}
}
