// Package door opens a node's doors, and pushes and pulls through another node's.
//
// A door is a listener through which a program without libp2p pushes or pulls a
// model. It is one protocol on one port, and always needs TLS and a token.
//
// This package only chooses the protocol. Each has a package beneath this one, with
// its server and its client, and they share token, endpoint and transfer.
// docs/reference/doors.md is the manual.
package door

import (
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/endpoint"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/pipestream"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/token"
	"github.com/tensorswap/tswap/node"
)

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

// Doors is a node's doors. Tokens and Entities work whether or not any is open.
type Doors struct {
	Tokens *token.Store
	// Entities is the index of what PipeStream has stored.
	Entities *pipestream.Index

	node      *node.Node
	endpoints map[string]string
	closers   []io.Closer // in the order in which they were opened
}

// New returns a node's doors, with none open. It does no I/O.
func New(n *node.Node) *Doors {
	return &Doors{
		Tokens:    token.NewStore(n.Blockstore()),
		Entities:  pipestream.NewIndex(n.Blockstore()),
		node:      n,
		endpoints: map[string]string{},
	}
}

// Binding is a protocol and the address at which to serve it.
type Binding struct {
	protocol protocol
	address  string
}

// ParseServe reads Config.Serve.
func ParseServe(values []string) ([]Binding, error) {
	var all []Binding
	for _, value := range values {
		name, address, _ := strings.Cut(strings.TrimSpace(value), "=")
		_, port, err := net.SplitHostPort(address)
		if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
			return nil, fmt.Errorf("%q is not PROTOCOL=HOST:PORT, such as pipestream=0.0.0.0:4750", value)
		}
		p, err := findProtocol(name)
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(all, func(b Binding) bool { return b.protocol.name == name }) {
			return nil, fmt.Errorf("%s is named twice; a door has one address", name)
		}
		all = append(all, Binding{p, address})
	}
	return all, nil
}

// Open opens the doors that cfg names. After an error, none is open. It must return
// before any other method is called.
func (d *Doors) Open(cfg Config) error {
	bindings, err := ParseServe(cfg.Serve)
	if err != nil || len(bindings) == 0 {
		return err
	}
	cert, err := endpoint.LoadCertificate(d.node.Repo(), cfg.Cert, cfg.Key, cfg.Host)
	if err != nil {
		return err
	}
	for _, b := range bindings {
		if err := d.open(b, cfg, cert); err != nil {
			_ = d.Close()
			return fmt.Errorf("open the %s door: %w", b.protocol.name, err)
		}
	}
	return nil
}

func (d *Doors) open(b Binding, cfg Config, cert *endpoint.Certificate) error {
	p := b.protocol
	l, err := endpoint.Listen(endpoint.Config{Scheme: p.name, UDP: p.udp, Address: b.address, Host: cfg.Host, Certificate: cert})
	if err != nil {
		return fmt.Errorf("%w; choose another address with --serve", err)
	}
	d.closers = append(d.closers, l)
	server, err := p.serve(d, l, cfg)
	if err != nil {
		return err
	}
	d.closers = append(d.closers, server)
	d.endpoints[p.name] = l.URL
	d.node.Logger().Info("opened a door", "url", l.URL)
	return nil
}

// Endpoints returns the URL of each open door, by protocol. The caller must not
// change the map.
func (d *Doors) Endpoints() map[string]string { return d.endpoints }

// Close closes each door's server and then its socket. Call it before closing the node.
func (d *Doors) Close() error {
	var errs []error
	for _, c := range slices.Backward(d.closers) {
		if err := c.Close(); !errors.Is(err, net.ErrClosed) {
			errs = append(errs, err)
		}
	}
	d.closers = nil
	return errors.Join(errs...)
}
