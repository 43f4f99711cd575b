// Package doors opens a node to clients that speak no libp2p.
//
// A door is one protocol on one port, behind TLS and a token. This package holds
// what doors share (ports, certificates, URLs, tokens) and both ends of each one's
// adapter. protocols.go lists them. docs/doors.md is the manual.
package doors

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/tensorswap/tswap/cmd/tswap/internal/doors/pipedoor"
	"github.com/tensorswap/tswap/node"
)

// protocol is one kind of door.
type protocol struct {
	// name is its name in --serve, and its URLs' scheme.
	name string
	// udp says whether its post has packets or a listener.
	udp bool
	// serve starts serving at p. Closing what it returns ends every call and waits
	// for them; the socket is closed afterwards.
	serve func(p post) (io.Closer, error)
	// push sends the file or folder at path.
	push func(ctx context.Context, to remote, path string, o PushOptions) (Pushed, error)
}

// post is where a door stands, and what it has to work with.
type post struct {
	*Doors
	url string
	// tls is the door's own copy: TLS 1.3 with the certificate, and no ALPN yet.
	tls      *tls.Config
	packets  net.PacketConn
	listener net.Listener // plain TCP
}

// Config says which doors to open. The zero value opens none.
type Config struct {
	// Serve lists the doors, each as PROTOCOL=HOST:PORT.
	Serve []string
	// Host replaces the host in the doors' URLs.
	Host string
	// Cert and Key name PEM files. Without them the certificate is self-signed.
	Cert, Key string
	// Webhook is a URL that is told of each document that PipeStream stores.
	Webhook string
	// PipeStream holds that door's limits, each as NAME=VALUE.
	PipeStream []string
}

// Doors is a node's doors, and the tokens that open them.
type Doors struct {
	node      *node.Node
	cfg       Config
	log       *slog.Logger
	endpoints map[string]string
	entities  *pipedoor.Index
	closers   []io.Closer // closed last first

	mu     sync.Mutex // held to change tokens or grants
	grants map[*grant]struct{}
}

// Listen is a door to open.
type Listen struct {
	protocol protocol
	address  string
}

// ParseServe reads Config.Serve.
func ParseServe(values []string) ([]Listen, error) {
	var all []Listen
	for _, value := range values {
		name, address, _ := strings.Cut(strings.TrimSpace(value), "=")
		_, port, err := net.SplitHostPort(address)
		if _, bad := strconv.ParseUint(port, 10, 16); err != nil || bad != nil {
			return nil, fmt.Errorf("%q is not PROTOCOL=HOST:PORT, such as pipestream=0.0.0.0:4750", value)
		}
		p, err := findProtocol(name)
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(all, func(l Listen) bool { return l.protocol.name == name }) {
			return nil, fmt.Errorf("%s is named twice; a door has one address", name)
		}
		all = append(all, Listen{p, address})
	}
	return all, nil
}

func findProtocol(name string) (protocol, error) {
	var names []string
	for _, p := range protocols() {
		if p.name == name {
			return p, nil
		}
		names = append(names, p.name)
	}
	return protocol{}, invalid("unknown protocol %q; the doors are %s", name, strings.Join(names, ", "))
}

// Open opens the doors that cfg names. With none it does no I/O and cannot fail.
func Open(n *node.Node, cfg Config) (*Doors, error) {
	d := &Doors{node: n, cfg: cfg, log: n.Logger(), endpoints: map[string]string{}, grants: map[*grant]struct{}{}}
	d.entities = pipedoor.NewIndex(n.Blockstore())
	listens, err := ParseServe(cfg.Serve)
	if err != nil || len(listens) == 0 {
		return d, err
	}
	cert, err := loadCertificate(n.Repo(), cfg)
	if err != nil {
		return nil, err
	}
	for _, l := range listens {
		if err := d.open(l, cert); err != nil {
			_ = d.Close()
			return nil, fmt.Errorf("open the %s door: %w", l.protocol.name, err)
		}
	}
	return d, nil
}

func (d *Doors) open(l Listen, cert *certificate) (err error) {
	p := post{Doors: d, tls: cert.serverConfig()}
	var bound net.Addr
	if l.protocol.udp {
		if p.packets, err = net.ListenPacket("udp", l.address); err == nil {
			bound, d.closers = p.packets.LocalAddr(), append(d.closers, p.packets)
		}
	} else if p.listener, err = net.Listen("tcp", l.address); err == nil {
		bound, d.closers = p.listener.Addr(), append(d.closers, p.listener)
	}
	if err != nil {
		return fmt.Errorf("%w; choose another address with --serve", err)
	}
	p.url = doorURL(l, bound, d.cfg.Host, cert)
	server, err := l.protocol.serve(p)
	if err != nil {
		return err
	}
	d.closers, d.endpoints[l.protocol.name] = append(d.closers, server), p.url
	d.log.Info("opened a door", "url", p.url)
	return nil
}

// Endpoints returns the URL of each open door, by protocol. The caller must not
// change the map.
func (d *Doors) Endpoints() map[string]string { return d.endpoints }

// Close shuts the doors. It is called before the node closes.
func (d *Doors) Close() (err error) {
	d.mu.Lock()
	closers := d.closers
	d.closers = nil
	d.mu.Unlock()
	for _, c := range slices.Backward(closers) {
		if closeErr := c.Close(); !errors.Is(closeErr, net.ErrClosed) {
			err = errors.Join(err, closeErr)
		}
	}
	return err
}

// kindError has a message of its own, and matches its kind.
type kindError struct {
	error
	kind error
}

func (e kindError) Unwrap() error { return e.kind }

// invalid returns an error that matches node.ErrInvalid: wrong usage.
func invalid(format string, args ...any) error {
	return kindError{fmt.Errorf(format, args...), node.ErrInvalid}
}
