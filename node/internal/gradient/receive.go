// Package gradient sends a training step's gradients to peers, takes theirs into an inbox,
// and averages a round.
package gradient

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/node/internal/fetch"
	"github.com/tensorswap/tswap/node/internal/gradient/inbox"
	"github.com/tensorswap/tswap/node/internal/peering"
	"github.com/tensorswap/tswap/node/internal/read"
	"github.com/tensorswap/tswap/scheduler"
	"github.com/tensorswap/tswap/session"
)

// Exchange is one node's gradients. It is safe for concurrent use.
type Exchange struct {
	net     *peering.Network
	fetcher *fetch.Fetcher
	inbox   *inbox.Inbox
}

// NewExchange returns an exchange whose inbox is in dir, and holds at most limit bytes.
func NewExchange(fetcher *fetch.Fetcher, dir string, limit int64) *Exchange {
	return &Exchange{net: fetcher.Net, fetcher: fetcher, inbox: inbox.New(dir, limit)}
}

// Put implements wire.Inbox. It takes gradients only from the peers that the node names.
func (x *Exchange) Put(from peer.ID, g *wire.Gradient) (fresh bool, err error) {
	if !slices.ContainsFunc(x.net.Config.Named, func(p peer.AddrInfo) bool { return p.ID == from }) {
		return false, fmt.Errorf("it takes gradients only from the peers that it names; start it with --peer /p2p/%s", from)
	}
	ctx, leave, err := x.fetcher.Calls.Enter(context.Background())
	if err != nil {
		return false, err
	}
	defer leave()
	return x.inbox.Put(from.String(), g, func() (io.ReadCloser, error) {
		if g.Content.Defined() {
			return x.fetchData(ctx, from, g)
		}
		return io.NopCloser(bytes.NewReader(g.Data)), nil
	})
}

// fetchData returns the data of a gradient that was too large for its message.
func (x *Exchange) fetchData(ctx context.Context, from peer.ID, g *wire.Gradient) (io.ReadCloser, error) {
	o := fetch.Options{Verb: "read", From: []string{"/p2p/" + from.String()}, Priority: new(scheduler.High)}
	f, err := x.fetcher.Start(ctx, address.Ref{Root: g.Content}, o)
	if err != nil {
		return nil, err
	}
	entry, err := read.FileEntry(f)
	if err != nil {
		return nil, f.Finish(err)
	}
	file := f.File(entry, nil)
	f.Expect(file.Size())
	data := f.Reader([]session.Span{{File: file, Size: file.Size(), Urgency: f.Urgency}})
	return fetchedData{data, f.FinishWithSession()}, nil
}

type fetchedData struct {
	io.Reader
	finish func() error
}

func (d fetchedData) Close() error {
	_ = d.finish() // a read has returned any error
	return nil
}
