package pipestream

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"maps"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantCode(t *testing.T, err error, want Code) {
	t.Helper()
	if e, ok := errors.AsType[*Error](err); !ok || e.Code != want {
		t.Fatalf("got %v, want code 0x%02X", err, want)
	}
}

// SelfSigned returns a server's configuration, and a client's that trusts it.
var SelfSigned = sync.OnceValues(func() (server, client *tls.Config) {
	public, private, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	der, _ := x509.CreateCertificate(rand.Reader, template, template, public, private)
	cert, _ := x509.ParseCertificate(der)
	roots := x509.NewCertPool()
	roots.AddCert(cert)
	return &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}}, &tls.Config{RootCAs: roots}
})

// site is a server whose stages join text, and note what they sink and end.
type site struct {
	*Server
	t     *testing.T
	addr  string
	sunk  chan string
	ended chan Status
	stop  func()
}

func joinText(_ context.Context, parent *Entity, children []*Entity) error {
	var parts []string
	for _, c := range children {
		if c.Status == Complete {
			parts = append(parts, c.Value.(string))
		} else {
			parts = append(parts, c.Status.String())
		}
	}
	parent.Value = parent.Value.(string) + "(" + strings.Join(parts, " ") + ")"
	return nil
}

func readText(_ context.Context, e *Entity, payload io.Reader) error {
	b, err := io.ReadAll(payload)
	e.Value = string(e.State) + string(b)
	return err
}

// serve lets edit, if it is not nil, change each session's stages. A session's owner
// is its token.
func serve(t *testing.T, cfg ServerConfig, edit func(*Pipeline)) *site {
	t.Helper()
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	check(t, err)
	s := &site{t: t, addr: conn.LocalAddr().String(), sunk: make(chan string, 1000), ended: make(chan Status, 1000)}
	cfg.TLS, _ = SelfSigned()
	cfg.Open = func(_ context.Context, session *Session) (*Pipeline, error) {
		p := &Pipeline{
			Owner: session.Token, Transform: readText, Rehydrate: joinText,
			Sinks: []func(context.Context, *Entity) error{func(_ context.Context, e *Entity) error {
				e.Result = []byte(e.Value.(string))
				s.sunk <- e.Value.(string)
				return nil
			}},
			End: func(root *Entity) { s.ended <- root.Status },
		}
		if edit != nil {
			edit(p)
		}
		return p, nil
	}
	s.Server, err = Serve(conn, cfg)
	check(t, err)
	s.stop = sync.OnceFunc(func() { check(t, errors.Join(s.Close(), conn.Close())) })
	t.Cleanup(s.stop)
	return s
}

func (s *site) dial(cfg ClientConfig) *Client {
	s.t.Helper()
	_, cfg.TLS = SelfSigned()
	c, err := Dial(s.t.Context(), s.addr, cfg)
	check(s.t, err)
	s.t.Cleanup(func() { _ = c.Close() })
	return c
}

func (s *site) wantNothingSunk() {
	s.t.Helper()
	if len(s.sunk) > 0 {
		s.t.Fatalf("%q reached the sink", <-s.sunk)
	}
}

func leaf(text string) Part { return Part{Data: []byte(text)} }

func corrupt(text string) Part {
	return Part{Header: Header{Checksum: make([]byte, sha256.Size)}, Data: []byte(text)}
}

func branch(policy *Policy, parts ...Part) Part {
	return Part{Header: Header{Children: len(parts), Policy: policy}, Parse: func(_ context.Context, s *Scope) error {
		for _, p := range parts {
			if err := s.Send(p); err != nil {
				return err
			}
		}
		return nil
	}}
}

func wantResult(t *testing.T, c *Client, doc Part, want string) Outcome {
	t.Helper()
	o, err := c.Send(t.Context(), doc)
	if err != nil || string(o.Result) != want {
		t.Fatalf("got %q, %v; want %q", o.Result, err, want)
	}
	return o
}

// puppet is an originator that a test drives frame by frame. It does not say that
// it knows the private frames.
type puppet struct {
	t       *testing.T
	conn    *quic.Conn
	control *quic.Stream
	seen    []frame
}

// connect opens the control stream, and says nothing.
func (s *site) connect() *puppet {
	s.t.Helper()
	_, trust := SelfSigned()
	conn, err := quic.DialAddr(s.t.Context(), s.addr, withALPN(trust), nil)
	check(s.t, err)
	s.t.Cleanup(func() { _ = conn.CloseWithError(0, "") })
	control, err := conn.OpenStream()
	check(s.t, err)
	check(s.t, control.SetReadDeadline(time.Now().Add(time.Minute)))
	return &puppet{t: s.t, conn: conn, control: control}
}

func (s *site) puppet(c Capabilities) *puppet {
	s.t.Helper()
	p, offer := s.connect(), c.offer()
	offer.notes = false
	p.say(offer)
	until[capabilitiesFrame](p, nil)
	return p
}

type rawFrame string

func (f rawFrame) appendTo(b []byte) []byte { return append(b, f...) }

func (p *puppet) say(frames ...frame) {
	for _, f := range frames {
		_, _ = p.control.Write(f.appendTo(nil))
	}
}

// begin sends a header for the payload, and none of that.
func (p *puppet) begin(h Header, payload string) *quic.SendStream {
	p.t.Helper()
	if sum := sha256.Sum256([]byte(payload)); h.Checksum == nil {
		h.Checksum = sum[:]
	}
	if h.Length == 0 {
		h.Length = int64(len(payload))
	}
	header, err := h.encode()
	check(p.t, err)
	stream, err := p.conn.OpenUniStreamSync(p.t.Context())
	check(p.t, err)
	_, _ = stream.Write(header)
	return stream
}

func finish(stream *quic.SendStream, payload string) {
	_, _ = stream.Write([]byte(payload))
	_ = stream.Close()
}

func (p *puppet) send(h Header, payload string) { p.t.Helper(); finish(p.begin(h, payload), payload) }

// until reads up to the first frame of type T that matches.
func until[T frame](p *puppet, matches func(T) bool) T {
	p.t.Helper()
	for {
		f, err := readFrame(p.control)
		if err != nil {
			p.t.Fatalf("%v, after %+v", err, p.seen)
		}
		p.seen = append(p.seen, f)
		if f, ok := f.(T); ok && (matches == nil || matches(f)) {
			return f
		}
	}
}

// hears waits for a status, and fails if the entity ends with another.
func (p *puppet) hears(scope uint16, id uint32, want Status) statusFrame {
	p.t.Helper()
	f := until(p, func(f statusFrame) bool {
		return f.scope == scope && f.entity == id && (f.status == want || f.status.terminal())
	})
	if f.status != want {
		p.t.Fatalf("entity %d is %v, not %v, after %+v", id, f.status, want, p.seen)
	}
	return f
}

func (p *puppet) fails(scope uint16, id uint32, want Code) {
	p.t.Helper()
	wantCode(p.t, until(p, func(n note) bool { return n.typ == typeReport && n.scope == scope && n.entity == id }).err(), want)
	p.hears(scope, id, Failed)
}

func (p *puppet) isClosedWith(want Code) {
	p.t.Helper()
	_, err := io.Copy(io.Discard, p.control)
	wantCode(p.t, fromQUIC(err), want)
}

// sync returns once the server has dealt with all that was said.
func (p *puppet) sync() {
	p.t.Helper()
	p.say(note{typ: typeHello})
	until(p, func(n note) bool { return n.typ == typeHello })
}

func saw[T frame](p *puppet) bool {
	for _, f := range p.seen {
		if _, ok := f.(T); ok {
			return true
		}
	}
	return false
}

// memoryLedger outlasts the servers that use it in turn.
type memoryLedger map[string][]byte

func (l memoryLedger) Load() (map[string][]byte, error) { return maps.Clone(l), nil }

func (l memoryLedger) Store(key string, value []byte) error {
	l[key] = value
	if value == nil {
		delete(l, key)
	}
	return nil
}
