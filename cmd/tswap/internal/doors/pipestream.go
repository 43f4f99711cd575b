package doors

import (
	"context"
	"io"
	"net/url"

	"github.com/tensorswap/tswap/cmd/tswap/internal/doors/pipedoor"
)

func pipeStreamDoor() protocol {
	return protocol{name: "pipestream", udp: true, serve: servePipeStream, push: pushPipeStream}
}

func servePipeStream(p post) (io.Closer, error) {
	u, err := url.Parse(p.url)
	if err != nil {
		return nil, err
	}
	return pipedoor.Open(p.packets, pipedoor.Config{
		Node: p.node, Index: p.entities, TLS: p.tls, Authority: u.Host, Limits: p.cfg.PipeStream, Webhook: p.cfg.Webhook,
		Authorize: func(ctx context.Context, secret string) (context.Context, string, error) {
			granted, token, err := p.authorize(ctx, secret, Write)
			return granted, token.ID, err
		},
	})
}

// pushPipeStream takes the URL's path for the session's ID.
func pushPipeStream(ctx context.Context, to remote, path string, o PushOptions) (Pushed, error) {
	pushed, err := pipedoor.Push(ctx, path, pipedoor.PushConfig{
		Address: to.address, Token: to.token, Session: to.path, TLS: to.tlsConfig(),
		Profile: o.Profile, Hidden: o.Hidden, Name: o.Name, Timeout: o.Timeout, Progress: o.Progress,
	})
	return Pushed{Added: pushed.Added, WireBytes: pushed.WireBytes, URI: pushed.URI, Resumed: pushed.Resumed}, err
}

// Entities returns the index of what PipeStream has stored, whether or not that
// door is open.
func (d *Doors) Entities() *pipedoor.Index { return d.entities }
