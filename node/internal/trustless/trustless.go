// Package trustless is the HTTP wire: it fetches blocks from trustless gateways.
//
// A gateway is one more peer, whose ID is its URL. As on the other wires, nothing
// is trusted here: the receiver hashes each block. The wire only asks, and serves
// nothing.
package trustless

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"sync"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/internal/wire"
)

// Protocol is the wire's name in the multicodec table, and in routers' answers.
const Protocol = "transport-ipfs-gateway-http"

const (
	rawType  = "application/vnd.ipld.raw"
	nameType = "application/vnd.ipfs.ipns-record"
	// probePath is the empty block, which every gateway has.
	probePath    = "/ipfs/bafkqaaa?format=raw"
	probeTimeout = 10 * time.Second
	// maxPaced bounds the gateways whose pace is remembered.
	maxPaced = 1024
)

// Wire makes links to gateways.
type Wire struct {
	receiver  wire.Receiver
	userAgent string
	routes    *routes

	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu    sync.Mutex
	paces map[peer.ID]*pace
}

// New returns a wire that hands what it fetches to receiver.
func New(receiver wire.Receiver, userAgent string) *Wire {
	w := &Wire{receiver: receiver, userAgent: userAgent, routes: newRoutes(), paces: make(map[peer.ID]*pace)}
	w.ctx, w.cancel = context.WithCancel(context.Background())
	return w
}

// Close ends every link and waits for their goroutines. No link may be used
// once it has been called.
func (w *Wire) Close() {
	w.cancel()
	w.running.Wait()
	w.routes.close()
}

// Dial returns a link to the gateway whose URL is id, once that has answered. It
// first waits for as long as the gateway last asked. With publicOnly, which is
// for a URL that a stranger gave, it connects to no private address.
func (w *Wire) Dial(ctx context.Context, id peer.ID, publicOnly bool) (wire.Link, error) {
	g, p := w.gateway(string(id), publicOnly), w.pace(id)
	for asked := false; ; asked = true {
		select {
		case <-time.After(p.remaining()):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		if asked || p.slowed() {
			return newLink(w, id, g, p), nil // it has answered, and requests are dear
		}
		probe, cancel := context.WithTimeout(ctx, probeTimeout)
		resp, err := g.do(probe, http.MethodHead, probePath, rawType)
		cancel()
		if err != nil {
			return nil, fmt.Errorf("unreachable: %w", err)
		}
		_ = resp.Body.Close()
		_ = p.heed(resp) // a pause that it asks for is waited out above
	}
}

func (w *Wire) pace(id peer.ID) *pace {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.paces[id] == nil {
		for other := range w.paces {
			if len(w.paces) < maxPaced {
				break
			}
			delete(w.paces, other)
		}
		w.paces[id] = &pace{width: maxWidth}
	}
	return w.paces[id]
}

// Record asks a gateway for the record of an IPNS name. The caller must verify it.
func (w *Wire) Record(ctx context.Context, gatewayURL string, name ipns.Name) ([]byte, error) {
	resp, err := w.gateway(gatewayURL, false).do(ctx, http.MethodGet, "/ipns/"+name.String()+"?format=ipns-record", nameType)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return nil, errors.New(status(resp))
	}
	return io.ReadAll(io.LimitReader(resp.Body, int64(ipns.MaxRecordSize)))
}

// gateway makes requests of one server.
type gateway struct {
	url, userAgent string
	client         http.Client
}

func (w *Wire) gateway(url string, publicOnly bool) *gateway {
	return &gateway{url, w.userAgent, http.Client{Transport: w.routes.to(url, publicOnly)}}
}

func (g *gateway) do(ctx context.Context, method, path, accept string) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, method, g.url+path, nil)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Accept", accept)
	req.Header.Set("User-Agent", g.userAgent)
	resp, err := g.client.Do(req)
	if failed, ok := errors.AsType[*url.Error](err); ok {
		err = failed.Err // without the URL, which is the peer's name
	}
	return resp, err
}

// status describes an answer without any of the server's own text.
func status(resp *http.Response) string {
	return fmt.Sprintf("HTTP %d %s", resp.StatusCode, http.StatusText(resp.StatusCode))
}
