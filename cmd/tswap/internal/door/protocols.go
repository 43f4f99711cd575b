package door

import (
	"context"
	"io"
	"net/url"
	"strings"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/aqueduct"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/endpoint"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/ocapn"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/pimp"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/pipestream"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/token"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
	"github.com/tensorswap/tswap/cmd/tswap/internal/errkind"
	"github.com/tensorswap/tswap/node"
)

// protocol is one kind of door.
type protocol struct {
	// name is its name in --serve, and the scheme of its URLs.
	name string
	// udp says whether it runs on UDP or on TCP.
	udp bool
	// serve starts serving on l. Closing what it returns ends every call and waits for
	// them. The caller closes l afterwards.
	serve func(d *Doors, l *endpoint.Listener, cfg Config) (io.Closer, error)
	push  pushFunc
	// pull is nil if the door only takes pushes.
	pull transfer.PullFunc
}

// pushFunc sends the file or folder at path.
type pushFunc func(ctx context.Context, to endpoint.Remote, path string, o transfer.PushOptions) (transfer.Pushed, error)

// protocols lists every kind of door. Each has a package of its name.
func protocols() []protocol {
	return []protocol{
		{name: "pipestream", udp: true, serve: servePipeStream, push: pipestream.Push},
		{name: "aqueduct", udp: true, serve: serveWith(aqueduct.Serve), push: pushWith(aqueduct.Push), pull: aqueduct.Pull},
		{name: "pimp", serve: serveWith(pimp.Serve), push: pushWith(pimp.Push), pull: pimp.Pull},
		{name: "ocapn", serve: serveWith(ocapn.Serve), push: pushWith(ocapn.Push), pull: ocapn.Pull},
	}
}

func findProtocol(name string) (protocol, error) {
	var names []string
	for _, p := range protocols() {
		if p.name == name {
			return p, nil
		}
		names = append(names, p.name)
	}
	return protocol{}, errkind.Invalid("unknown protocol %q; the doors are %s", name, strings.Join(names, ", "))
}

// serveWith adapts the server of a protocol that has no settings of its own.
func serveWith(serve func(*endpoint.Listener, *node.Node, *token.Store) (io.Closer, error)) func(*Doors, *endpoint.Listener, Config) (io.Closer, error) {
	return func(d *Doors, l *endpoint.Listener, _ Config) (io.Closer, error) { return serve(l, d.node, d.Tokens) }
}

// pushWith adapts the client of a protocol that carries the shared transfer.
func pushWith(push transfer.PushFunc) pushFunc {
	return func(ctx context.Context, to endpoint.Remote, path string, o transfer.PushOptions) (transfer.Pushed, error) {
		return transfer.Push(ctx, push, to, path, o)
	}
}

func servePipeStream(d *Doors, l *endpoint.Listener, cfg Config) (io.Closer, error) {
	u, err := url.Parse(l.URL)
	if err != nil {
		return nil, err
	}
	return pipestream.Serve(l.UDP, pipestream.Config{
		Node: d.node, Index: d.Entities, TLS: l.TLS, Authority: u.Host, Limits: cfg.PipeStream, Webhook: cfg.Webhook,
		Authorize: func(ctx context.Context, secret string) (context.Context, string, error) {
			granted, t, err := d.Tokens.Authorize(ctx, secret, token.Write)
			return granted, t.ID, err
		},
	})
}
