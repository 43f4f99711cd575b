package aqueduct

import (
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/testutils/simnet"
)

// SelfSigned returns a server's configuration, and a client's that trusts it.
var SelfSigned = sync.OnceValues(func() (server, client *tls.Config) {
	public, private, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{NotAfter: time.Date(2200, 1, 1, 0, 0, 0, 0, time.UTC), DNSNames: []string{"server"}}
	der, _ := x509.CreateCertificate(rand.NewChaCha8([32]byte{}), template, template, public, private)
	cert, _ := x509.ParseCertificate(der)
	roots := x509.NewCertPool()
	roots.AddCert(cert)
	return &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}}, &tls.Config{RootCAs: roots, ServerName: "server"}
})

// path is a simulated network that can lose and reorder packets.
type path struct {
	simnet.PerfectRouter
	mu                 sync.Mutex
	random             *rand.Rand
	loss               float64
	jitter             time.Duration
	latest             time.Time
	dropped, reordered int
}

func (p *path) SendPacket(packet simnet.Packet) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.random.Float64() < p.loss {
		p.dropped++
		return nil
	}
	delay := 5*time.Millisecond + time.Duration(p.random.Int64N(int64(p.jitter)+1))
	if at := time.Now().Add(delay); at.Before(p.latest) {
		p.reordered++
	} else {
		p.latest = at
	}
	time.AfterFunc(delay, func() { _ = p.PerfectRouter.SendPacket(packet) })
	return nil
}

func (p *path) set(loss float64, jitter time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.loss, p.jitter = loss, jitter
}

// lab is a test in simulated time, with a server's and a client's socket.
type lab struct {
	*testing.T
	path      *path
	near, far *simnet.SimConn
	transport *quic.Transport
	accepted  chan *Conn
}

func simulate(t *testing.T, test func(*lab)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		l := &lab{T: t, path: &path{random: rand.New(rand.NewPCG(1, 1))}, accepted: make(chan *Conn, 8)}
		l.near = simnet.NewSimConn(&net.UDPAddr{IP: net.IPv4(192, 0, 2, 1), Port: 1}, l.path)
		l.far = simnet.NewSimConn(&net.UDPAddr{IP: net.IPv4(192, 0, 2, 2), Port: 2}, l.path)
		l.transport = &quic.Transport{Conn: l.near}
		t.Cleanup(func() { l.check(errors.Join(l.transport.Close(), l.near.Close(), l.far.Close())) })
		test(l)
	})
}

func (l *lab) check(err error) {
	l.Helper()
	l.want(err, nil)
}

func (l *lab) want(err, want error) {
	l.Helper()
	if !errors.Is(err, want) {
		l.Fatalf("got %v, want %v", err, want)
	}
}

func (l *lab) wantCode(err error, code Code, text string) {
	l.Helper()
	if e, ok := errors.AsType[*Error](fromQUIC(err)); !ok || e.Code != code || !strings.Contains(e.Message, text) {
		l.Fatalf("got %v, want code %d and %q", err, code, text)
	}
}

func (l *lab) serve(cfg ServerConfig) {
	cfg.TLS, _ = SelfSigned()
	cfg.Handle = func(c *Conn, _ *Receiver) {
		l.accepted <- c
		<-c.Context().Done()
	}
	s, err := Serve(l.far, cfg)
	l.check(err)
	l.Cleanup(func() { l.check(s.Close()) })
}

func (l *lab) dialQUIC(cfg *quic.Config) *quic.Conn {
	_, trust := SelfSigned()
	q, err := l.transport.Dial(l.Context(), l.far.LocalAddr(), withALPN(trust), cfg)
	l.check(err)
	return q
}

func (l *lab) dial(cfg Config) (*Conn, *Sender) {
	c, entry, err := startClient(l.Context(), l.dialQUIC(cfg.Limits.withDefaults().quic()), cfg)
	l.check(err)
	return c, entry
}

// pair returns both ends of a new connection's entrypoint channel.
func (l *lab) pair(limits Limits) (*Sender, *Receiver) {
	l.serve(ServerConfig{Limits: limits})
	_, entry := l.dial(Config{Limits: limits})
	return entry, (<-l.accepted).entry
}

func (l *lab) send(s *Sender, text string, attach ...End) *Receipt {
	l.Helper()
	r, err := s.Send(l.Context(), []byte(text), attach...)
	l.check(err)
	return r
}

func (l *lab) recv(r *Receiver, text string) *Message {
	l.Helper()
	m, err := r.Recv(l.Context())
	l.check(err)
	if string(m.Payload) != text {
		l.Fatalf("got %.40q, want %.40q", m.Payload, text)
	}
	return m
}

func (l *lab) wantEnd(r *Receiver, want error) {
	l.Helper()
	_, err := r.Recv(l.Context())
	l.want(err, want)
}

// settle lets everything that is under way happen.
func settle() { time.Sleep(2 * time.Second) }

// wantEnds checks that each connection is alive, with n channels and no message.
func (l *lab) wantEnds(n int, conns ...*Conn) {
	l.Helper()
	settle()
	for _, c := range conns {
		l.check(c.err())
		c.mu.Lock()
		if len(c.ends) != n || c.minted > n || c.unclaimed != 0 || c.held != 0 {
			l.Errorf("server=%v: %d ends (%d minted, %d unclaimed) and %d bytes, want %d ends", c.server, len(c.ends), c.minted, c.unclaimed, c.held, n)
			for _, e := range c.ends {
				l.Logf("%+v", e)
			}
		}
		c.mu.Unlock()
	}
}

// raw is a peer that writes frames as it is told, in hex.
type raw struct {
	*lab
	*quic.Conn
}

const versionHex = "ef 505fa6600f408e 4151554544554354 0b 302e302e302d4146544552 "

func unhex(text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

// rawClient greets a new server, and returns that server's connection and the
// entrypoint's control stream.
func (l *lab) rawClient(limits Limits) (r raw, server *Conn, entry *quic.Stream) {
	l.serve(ServerConfig{Limits: limits})
	r = raw{l, l.dialQUIC(Limits{}.withDefaults().quic())}
	r.bidi(versionHex + "01 00")
	return r, <-l.accepted, r.control(entrypoint)
}

func (r raw) write(s *quic.Stream, frames string) *quic.Stream {
	_, err := s.Write(unhex(frames))
	r.check(err)
	return s
}

func (r raw) bidi(frames string) *quic.Stream {
	s, err := r.OpenStream()
	r.check(err)
	return r.write(s, frames)
}

func (r raw) uni(frames string) {
	s, err := r.OpenUniStream()
	r.check(err)
	_, err = s.Write(unhex(frames))
	r.check(errors.Join(err, s.Close()))
}

func (r raw) datagram(frames string) { r.check(r.SendDatagram(unhex(frames))) }

// control accepts the control stream of a channel.
func (r raw) control(id channelID) *quic.Stream {
	r.Helper()
	s, err := r.AcceptStream(r.T.Context())
	r.check(err)
	r.expect(s, hex.EncodeToString(frame{kind: channelControl, channel: id}.append(nil)))
	return s
}

func (r raw) expect(s io.Reader, frames string) {
	r.Helper()
	want := unhex(frames)
	got := make([]byte, len(want))
	if _, err := io.ReadFull(s, got); err != nil || string(got) != string(want) {
		r.Fatalf("read % x, want % x: %v", got, want, err)
	}
}

func (r raw) expectReset(s io.Reader, code quic.StreamErrorCode) {
	r.Helper()
	_, err := io.Copy(io.Discard, s)
	if reset, ok := errors.AsType[*quic.StreamError](err); !ok || reset.ErrorCode != code {
		r.Fatalf("got %v, want a reset with code %d", err, code)
	}
}
