package pipestream

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
)

func TestCapabilitiesAreNegotiatedDownToEachLayer(t *testing.T) {
	for _, c := range []struct{ server, client, want Capabilities }{
		{want: Capabilities{false, false, 7, maxEntities, widestWindow}},
		{Capabilities{NoLayer2: true, MaxWindow: 9}, Capabilities{MaxDepth: 3, MaxWindow: 20}, Capabilities{false, true, 3, maxEntities, 9}},
		{Capabilities{NoLayer1: true}, Capabilities{MaxEntities: 50}, Capabilities{true, true, 1, 50, widestWindow}},
		{Capabilities{}, Capabilities{NoLayer1: true}, Capabilities{true, true, 1, maxEntities, widestWindow}},
	} {
		client := serve(t, ServerConfig{Capabilities: c.server}, nil).dial(ClientConfig{Capabilities: c.client, AskFirst: true})
		if got := client.Capabilities(); got != c.want {
			t.Errorf("agreed on %+v, not %+v", got, c.want)
		}
		wantResult(t, client, branch(&Policy{Mode: Lenient}, leaf("a"), leaf("b")), "(a b)")
		if _, err := client.Send(t.Context(), branch(nil, leaf("a"), branch(nil, leaf("b")))); c.want.NoLayer1 {
			wantCode(t, err, LayerUnsupported)
		} else {
			check(t, err)
		}
		if _, err := client.Send(t.Context(), branch(nil, corrupt("a"), leaf("b"), leaf("c"))); err == nil {
			t.Error("a corrupt document completed")
		}
		check(t, client.Checkpoint(t.Context(), "all"))
	}
	// Layer 2 without Layer 1, and nothing else said.
	theirs, err := decodeCapabilities(unhex("1801"))
	if got := agree(Capabilities{}.offer(), theirs); err != nil || !got.NoLayer2 || got.MaxEntities != maxEntities {
		t.Errorf("agreed on %+v, %v", got, err)
	}
}

func TestOnlyTLS13WithTheALPNConnects(t *testing.T) {
	s := serve(t, ServerConfig{}, nil)
	if state := s.puppet(Capabilities{}).conn.ConnectionState().TLS; state.Version != tls.VersionTLS13 || state.NegotiatedProtocol != "pipestream/1" {
		t.Errorf("connected with %+v", state)
	}
	_, trust := SelfSigned()
	if _, err := quic.DialAddr(t.Context(), s.addr, &tls.Config{RootCAs: trust.RootCAs, NextProtos: []string{"h3"}}, nil); err == nil {
		t.Error("another protocol connected")
	}
}

func TestABadGreetingClosesTheConnection(t *testing.T) {
	s := serve(t, ServerConfig{NeedToken: true}, nil)
	offer := Capabilities{}.offer()
	for _, c := range []struct {
		frames []frame
		code   Code
		says   string
	}{
		{[]frame{statusFrame{status: Pending, entity: 1}}, EntityInvalid, "not Capabilities"},
		{[]frame{rawFrame(unhex("80 00000004 a16161f5"))}, EntityInvalid, "CBOR"},
		{[]frame{rawFrame(unhex("80 00000002 0800"))}, LayerUnsupported, "Layer 0"},
		{[]frame{offer, statusFrame{status: Pending, entity: 1}}, Unauthorized, "token"},
		{[]frame{offer, note{typ: typeHello, token: []byte("t"), session: "a/b"}}, EntityInvalid, "session"},
	} {
		p := s.connect()
		p.send(Header{ID: 1}, "too soon")
		p.say(c.frames...)
		p.isClosedWith(c.code)
		<-p.conn.Context().Done() // its streams fail a moment earlier
		if !strings.Contains(closedBy(p.conn).Error(), c.says) {
			t.Errorf("closed with %v", closedBy(p.conn))
		}
	}
	s.wantNothingSunk()
}

func TestABadFrameClosesTheConnectionWithItsCode(t *testing.T) {
	s := serve(t, ServerConfig{}, nil)
	for _, c := range []struct {
		offer Capabilities
		hex   string
		code  Code
	}{
		{Capabilities{}, "56", EntityInvalid},
		{Capabilities{}, "01", EntityInvalid},
		{Capabilities{}, "90 01000000", EntityTooLarge},
		{Capabilities{}, "81 00100001", EntityTooLarge},
		{Capabilities{}, "81 00000001 ff", EntityInvalid},
		{Capabilities{}, "50 d00000 00000001 0000 0000", EntityInvalid},           // no such status
		{Capabilities{}, "50 180000 00000001 0000 0000", EntityInvalid},           // PENDING has no extension
		{Capabilities{}, "50 880000 00000001 0000 0000 06 000000", EntityInvalid}, // no such reason
		{Capabilities{}, "50 300000 00000001 0000 0000", EntityInvalid},           // not the originator's to say
		{Capabilities{}, "50 100000 fffffffd 0000 0000", EntityInvalid},           // no such ID
		{Capabilities{}, "54 00 0001" + strings.Repeat("00", 64), ScopeInvalid},   // an empty scope
		{Capabilities{MaxWindow: 4}, "50 100000 00000005 0000 0000", WindowExceeded},
		{Capabilities{MaxDepth: 2}, "50 118000 00000001 0001 0000", DepthExceeded},
		{Capabilities{NoLayer1: true}, "55 00 0001 00000001", LayerUnsupported},
		{Capabilities{NoLayer2: true}, "50 b00000 00000001 0000 0000", LayerUnsupported},
	} {
		t.Run(c.hex, func(t *testing.T) {
			p := s.puppet(c.offer)
			p.t = t
			p.say(rawFrame(unhex(c.hex)))
			p.isClosedWith(c.code)
		})
	}
}

func TestAPeerOfTheDraftAloneIsServed(t *testing.T) {
	s := serve(t, ServerConfig{}, nil)
	p := s.puppet(Capabilities{NoLayer1: true})
	p.say(rawFrame(unhex("90 00000002 ffff")), statusFrame{entity: connectionLevel}, statusFrame{status: Pending, entity: 1})
	p.send(Header{ID: 1, Children: 1}, "x")
	p.hears(0, 1, Dehydrating)
	p.send(Header{ID: 2, Parent: 1}, "y")
	p.hears(0, 2, Processing)
	p.hears(0, 2, Complete)
	p.hears(0, 1, Rehydrating)
	p.hears(0, 1, Complete)
	if got := <-s.sunk; got != "x(y)" {
		t.Errorf("sunk %q", got)
	}
}

func TestABadEntityFailsWithItsCode(t *testing.T) {
	s := serve(t, ServerConfig{Limits: Limits{Payload: 2_000_000, EarlyWait: time.Millisecond}}, nil)
	sealed := func(e Encryption) *StorageRef { return &StorageRef{Encryption: &e} }
	for name, c := range map[string]struct {
		offer  Capabilities
		header Header
		code   Code
	}{
		"a wrong checksum":    {header: Header{Checksum: make([]byte, 32)}, code: IntegrityError},
		"a short checksum":    {header: Header{Checksum: make([]byte, 31)}, code: EntityInvalid},
		"a short payload":     {header: Header{Length: 9}, code: EntityInvalid},
		"a long payload":      {header: Header{Length: 1}, code: EntityInvalid},
		"a large payload":     {header: Header{Length: 2_000_001}, code: EntityTooLarge},
		"a fifth layer":       {header: Header{Layer: 4}, code: EntityInvalid},
		"an unknown mode":     {header: Header{Policy: &Policy{Mode: 5}}, code: EntityInvalid},
		"an unknown action":   {header: Header{Policy: &Policy{OnTimeout: 5}}, code: EntityInvalid},
		"an empty scope":      {header: Header{childScope: 1}, code: ScopeInvalid},
		"an unknown scope":    {header: Header{Scope: 9, Parent: 1}, code: ScopeInvalid},
		"an unknown parent":   {header: Header{Parent: 7}, code: ScopeInvalid},
		"too many for a size": {header: Header{Children: 2001, Size: 2_000_000}, code: EntityTooLarge},
		"too many for scope":  {Capabilities{MaxEntities: 2}, Header{Children: 3, childScope: 1}, ScopeInvalid},
		"a policy in Layer 1": {Capabilities{NoLayer2: true}, Header{Policy: &Policy{}}, LayerUnsupported},
		"an unknown provider": {header: Header{Storage: sealed(Encryption{Algorithm: "AES-256-GCM", KeyProvider: "me", KeyID: "k"})}, code: EntityInvalid},
		"an unknown cipher":   {header: Header{Storage: sealed(Encryption{Algorithm: "ROT13", KeyProvider: "vault", KeyID: "k"})}, code: EntityInvalid},
		"a bare key": {header: Header{Storage: sealed(Encryption{
			Algorithm: "AES-256-GCM", KeyProvider: "vault", KeyID: "k", WrappedKey: make([]byte, 32),
		})}, code: EntityInvalid},
	} {
		t.Run(name, func(t *testing.T) {
			p := s.puppet(c.offer)
			p.t, c.header.ID = t, 1
			p.send(c.header, "abc")
			p.fails(c.header.Scope, 1, c.code)
			s.wantNothingSunk()
			p.send(Header{ID: 2}, "the connection lives")
			p.hears(0, 2, Complete)
			<-s.sunk
		})
	}
}

func TestAStreamWithNoEntityToBlameClosesTheConnection(t *testing.T) {
	s := serve(t, ServerConfig{}, nil)
	for text, code := range map[string]Code{"00010001": EntityTooLarge, "00000001 ff": EntityInvalid, "0000": EntityInvalid} {
		p := s.puppet(Capabilities{})
		stream, err := p.conn.OpenUniStream()
		check(t, err)
		finish(stream, string(unhex(text)))
		p.isClosedWith(code)
	}
}

func TestAnIDIsUsedOnce(t *testing.T) {
	s := serve(t, ServerConfig{}, nil)
	p := s.puppet(Capabilities{})
	first := p.begin(Header{ID: 1}, "first")
	p.hears(0, 1, Processing)
	second := p.begin(Header{ID: 1}, "second")
	<-second.Context().Done()
	if stop, _ := errors.AsType[*quic.StreamError](context.Cause(second.Context())); stop == nil || Code(stop.ErrorCode) != EntityInvalid {
		t.Errorf("the second stream ended with %v", context.Cause(second.Context()))
	}
	finish(first, "first")
	if got := <-s.sunk; got != "first" {
		t.Errorf("sunk %q", got)
	}
}

func TestADocumentIsProcessedWhileItIsStillBeingSent(t *testing.T) {
	stored := make(chan struct{})
	doc := Part{Header: Header{Children: 2}, Parse: func(_ context.Context, s *Scope) error {
		first := leaf("a")
		first.Done = func(Outcome) { close(stored) }
		check(t, s.Send(first))
		<-stored
		return s.Send(Part{Header: Header{Length: 600_000}, Source: strings.NewReader(strings.Repeat("b", 600_000))})
	}}
	s := serve(t, ServerConfig{}, func(p *Pipeline) {
		p.Transform = func(_ context.Context, e *Entity, payload io.Reader) error {
			n, err := io.Copy(io.Discard, payload)
			e.Value = fmt.Sprint(n)
			return err
		}
	})
	wantResult(t, s.dial(ClientConfig{}), doc, "0(1 600000)")
}

func TestChildrenMayComeInAnyOrderAndBeforeTheirParent(t *testing.T) {
	s := serve(t, ServerConfig{}, nil)
	p := s.puppet(Capabilities{})
	p.send(Header{ID: 1, Parent: 2, Scope: 6}, "deep")
	p.send(Header{ID: 3, Parent: 1, Scope: 5}, "c")
	p.send(Header{ID: 2, Parent: 1, Scope: 5, Children: 1, childScope: 6}, "b")
	p.send(Header{ID: 1, Children: 3, childScope: 5}, "root")
	p.hears(5, 2, Complete)
	s.wantNothingSunk()
	p.send(Header{ID: 1, Parent: 1, Scope: 5}, "a")
	digest := until(p, func(f digestFrame) bool { return f.scope == 5 })
	if want := digestOf(5, map[uint32]Status{1: Complete, 2: Complete, 3: Complete}); digest != want {
		t.Errorf("the digest is %+v", digest)
	}
	if got := <-s.sunk; got != "root(a b(deep) c)" {
		t.Errorf("sunk %q", got)
	}
	if !slices.ContainsFunc(p.seen, func(f frame) bool { s, _ := f.(statusFrame); return s.scope == 6 && s.depth == 2 }) {
		t.Error("no status gave the depth of scope 6")
	}
}

func TestAFailedChecksumReachesNoSinkEvenUnread(t *testing.T) {
	s := serve(t, ServerConfig{}, func(p *Pipeline) {
		p.Transform = func(_ context.Context, e *Entity, _ io.Reader) error { e.Value = ""; return nil }
	})
	_, err := s.dial(ClientConfig{}).Send(t.Context(), branch(nil, leaf("a"), branch(nil, corrupt("b"))))
	wantCode(t, err, IntegrityError)
	s.wantNothingSunk()
	if <-s.ended != Failed {
		t.Error("the stages were not told to discard the document")
	}
}

func TestAResetStreamFailsItsEntity(t *testing.T) {
	s := serve(t, ServerConfig{}, nil)
	p := s.puppet(Capabilities{})
	p.send(Header{ID: 1, Children: 2, childScope: 1}, "")
	stream := p.begin(Header{ID: 1, Parent: 1, Scope: 1}, "never sent")
	p.hears(1, 1, Processing)
	stream.CancelWrite(quic.StreamErrorCode(InternalError))
	p.hears(1, 1, Failed)
	p.hears(0, 1, Failed)
	// A latecomer is turned away, and one whose header was lost can be given up.
	p.send(Header{ID: 2, Parent: 1, Scope: 1}, "late")
	p.fails(1, 2, ScopeInvalid)
	p.say(statusFrame{status: Abandoned, entity: 2})
	p.hears(0, 2, Abandoned)
	s.wantNothingSunk()
}

func TestAResetControlStreamClosesTheConnection(t *testing.T) {
	s := serve(t, ServerConfig{}, nil)
	for _, end := range []func(*quic.Stream){
		func(s *quic.Stream) { s.CancelWrite(0) }, func(s *quic.Stream) { s.CancelRead(0) }, func(s *quic.Stream) { _ = s.Close() },
	} {
		p := s.puppet(Capabilities{})
		end(p.control)
		<-p.conn.Context().Done()
		wantCode(t, closedBy(p.conn), ControlReset)
	}
}

func TestADroppedConnectionFailsWhatIsUnresolvedAtBothEnds(t *testing.T) {
	s := serve(t, ServerConfig{}, nil)
	doc := Part{Header: Header{Children: 2}, Parse: func(ctx context.Context, children *Scope) error {
		check(t, errors.Join(children.Send(leaf("a")), children.Checkpoint("half")))
		s.stop()
		<-ctx.Done()
		return nil
	}}
	if o, err := s.dial(ClientConfig{}).Send(t.Context(), doc); err == nil || o.Status != Failed || <-s.ended != Failed {
		t.Errorf("the document ended as %+v", o)
	}
	s.wantNothingSunk()
}

func TestIDsWrapAndTheWindowHoldsChildrenBack(t *testing.T) {
	// Children leave Transform in groups of three, so the window has to fill.
	var mu sync.Mutex
	var now, most, arrived int
	full := make(chan struct{})
	enter := func() <-chan struct{} {
		mu.Lock()
		defer mu.Unlock()
		now++
		most = max(most, now)
		arrived++
		group := full
		if arrived%3 == 0 {
			close(full)
			full = make(chan struct{})
		}
		return group
	}
	leave := func() {
		mu.Lock()
		defer mu.Unlock()
		now--
	}
	s := serve(t, ServerConfig{Capabilities: Capabilities{MaxWindow: 3}}, func(p *Pipeline) {
		p.Transform = func(ctx context.Context, e *Entity, payload io.Reader) error {
			if e != e.Root {
				group := enter()
				defer leave()
				select {
				case <-group:
				case <-ctx.Done():
				}
			}
			return readText(ctx, e, payload)
		}
	})
	c := s.dial(ClientConfig{FirstID: 0xFFFFFFFB})
	var ids []uint32
	for range 4 {
		ids = append(ids, wantResult(t, c, branch(nil, slices.Repeat([]Part{leaf("")}, 12)...), "("+strings.Repeat(" ", 11)+")").ID)
		check(t, c.Checkpoint(t.Context(), ""))
	}
	mu.Lock()
	if !slices.Equal(ids, []uint32{0xFFFFFFFB, 0xFFFFFFFC, 1, 2}) || most != 3 {
		t.Errorf("the IDs were %x, and %d were in flight", ids, most)
	}
	mu.Unlock()
	flat := serve(t, ServerConfig{}, nil).dial(ClientConfig{FirstID: 0xFFFFFFFB, Capabilities: Capabilities{NoLayer1: true}})
	wantResult(t, flat, branch(nil, leaf("a"), leaf("b"), leaf("c")), "(a b c)")

	p := s.puppet(Capabilities{})
	p.send(Header{ID: 4}, "outside the window, and not announced")
	p.isClosedWith(WindowExceeded)
}

func TestTheCursorCannotPassAnUnresolvedEntity(t *testing.T) {
	p := serve(t, ServerConfig{}, nil).puppet(Capabilities{})
	p.begin(Header{ID: 1}, "open")
	p.hears(0, 1, Processing)
	p.say(statusFrame{status: Pending, entity: 2, cursor: 2})
	p.isClosedWith(EntityInvalid)
}

func TestHeartbeatsAreSentAndCanBeRequired(t *testing.T) {
	p := serve(t, ServerConfig{Heartbeat: Heartbeat{Interval: 10 * time.Millisecond}}, nil).puppet(Capabilities{})
	for range 5 {
		p.hears(0, connectionLevel, heartbeat)
	}
	p = serve(t, ServerConfig{Heartbeat: Heartbeat{10 * time.Millisecond, true}}, nil).connect()
	p.say(rawFrame(unhex("80 00000000")))
	p.isClosedWith(IdleTimeout)
}

func TestMemoryAndConnectionsAreBounded(t *testing.T) {
	s := serve(t, ServerConfig{Limits: Limits{Memory: parentCost + 10*entityCost, Connections: 1}}, nil)
	c := s.dial(ClientConfig{})
	for range 20 { // what is resolved is given back
		wantResult(t, c, branch(nil, leaf("a")), "(a)")
	}
	_, trust := SelfSigned()
	if _, err := Dial(t.Context(), s.addr, ClientConfig{TLS: trust}); err == nil {
		t.Error("a second connection was let in")
	}
	_, err := c.Send(t.Context(), branch(nil, slices.Repeat([]Part{leaf("")}, 20)...))
	wantCode(t, err, EntityTooLarge)
}

func TestTheClientChecksDigestsAndNeedsNoPrivateFrames(t *testing.T) {
	identity, trust := SelfSigned()
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	check(t, err)
	defer socket.Close()
	l, err := quic.Listen(socket, withALPN(identity), nil)
	check(t, err)
	defer l.Close()
	go func() {
		conn, err := l.Accept(t.Context())
		if err != nil {
			return
		}
		control, _ := conn.AcceptStream(t.Context())
		p := &puppet{t: t, conn: conn, control: control}
		p.say(rawFrame(unhex("80 00000006 0801 1001 1801")))
		for range 2 {
			_, _ = conn.AcceptUniStream(t.Context())
		}
		p.say(statusFrame{status: Complete, scope: 1, entity: 1}, digestOf(1, map[uint32]Status{1: Failed}))
	}()
	c, err := Dial(t.Context(), l.Addr().String(), ClientConfig{TLS: trust, AskFirst: true})
	check(t, err)
	defer c.Close()
	_, err = c.Send(t.Context(), branch(nil, leaf("a")))
	wantCode(t, err, IntegrityError)
}
