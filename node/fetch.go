package node

import (
	"context"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/node/internal/catalog"
	"github.com/tensorswap/tswap/node/internal/fetch"
	"github.com/tensorswap/tswap/session"
)

// FetchOptions applies to every call that may fetch blocks.
type FetchOptions struct {
	// From holds the addresses of peers and gateways to fetch from, beside any that
	// the node finds.
	From []string `json:"from,omitempty"`
	// Timeout is how long to wait without progress. 0 means 30 s.
	Timeout time.Duration `json:"timeout_ns,omitempty"`
	// Deadline is how soon the content is needed. The fetch overtakes others as
	// that time nears, and goes on if it passes. 0 means none.
	Deadline time.Duration `json:"deadline_ns,omitempty"`
	// Priority is in the bands of package scheduler. Nil means scheduler.Normal.
	Priority *int32 `json:"priority,omitempty"`
	// HeldOnly asks no peer: what the node lacks is ErrUnavailable at once.
	HeldOnly bool `json:"held_only,omitempty"`
	// Progress, if not nil, is called one call at a time: ten times a second at first,
	// and once a second by the tenth.
	Progress func(Progress) `json:"-"`
}

// Progress is how far a call has got.
type Progress struct {
	// Done and Total are in bytes. Total is 0 until known, and may be an estimate.
	Done  int64 `json:"done"`
	Total int64 `json:"total"`
	// Peers is how many peers the fetch is connected to.
	Peers int `json:"peers"`
	// Note, if not empty, says what is holding the call up.
	Note string `json:"note,omitempty"`
}

// Transfer is what a fetch moved.
type Transfer struct {
	// CID is what the ref named: with a path, the entry at its end.
	CID string `json:"cid"`
	// Bytes is the size of what was asked for, wherever it came from.
	Bytes int64 `json:"bytes"`
	// WireBytes is what the blocks took on the wire, encoded and framed, and with
	// DuplicateBytes among them.
	WireBytes      int64 `json:"wire_bytes"`
	DuplicateBytes int64 `json:"duplicate_bytes"`
	// ReusedBytes is the size of the blocks that the node already had.
	ReusedBytes int64            `json:"reused_bytes"`
	Seconds     float64          `json:"seconds"`
	Peers       []session.Source `json:"peers"`
}

// reading returns the options of a fetch that keeps nothing of what it brings.
func (o FetchOptions) reading(verb string) fetch.Options {
	return fetch.Options{
		Verb: verb, From: o.From, Timeout: o.Timeout, Deadline: o.Deadline, Priority: o.Priority,
		HeldOnly: o.HeldOnly, Progress: reportTo(o.Progress),
	}
}

// seeding returns the options of a fetch that keeps what it brings, and serves it meanwhile.
func (o FetchOptions) seeding(verb string) fetch.Options {
	options := o.reading(verb)
	options.Seeds = true
	return options
}

func (o FetchOptions) lookup() catalog.Lookup {
	return catalog.Lookup{From: o.From, Timeout: o.Timeout}
}

func reportTo(callback func(Progress)) func(fetch.Progress) {
	if callback == nil {
		return nil
	}
	return func(p fetch.Progress) { callback(Progress(p)) }
}

// startFetch resolves ref, and starts to fetch it. The caller must finish the fetch.
func (n *Node) startFetch(ctx context.Context, ref string, o fetch.Options) (*fetch.Fetch, error) {
	if !o.HeldOnly {
		o.From = n.sources(ref, o.From)
	}
	return n.startRemoteFetch(ctx, ref, o)
}

// startRemoteFetch is startFetch for a ref from another machine, which must not choose the
// servers that this node calls.
func (n *Node) startRemoteFetch(ctx context.Context, ref string, o fetch.Options) (*fetch.Fetch, error) {
	request, err := n.fetcher.Prepare(o)
	if err != nil {
		return nil, err
	}
	resolved, err := n.names.Resolve(ctx, ref, catalog.Lookup{From: o.From, Timeout: o.Timeout})
	if err != nil {
		return nil, err
	}
	return request.Start(ctx, resolved)
}

// transferOf sums up a fetch of c that has finished.
func transferOf(f *fetch.Fetch, c cid.Cid) Transfer {
	info := f.Info()
	return Transfer{
		CID: c.String(), Bytes: info.Done, WireBytes: info.WireBytes, DuplicateBytes: info.DuplicateBytes,
		ReusedBytes: info.BytesReused, Seconds: time.Since(f.Started).Seconds(), Peers: info.Sources,
	}
}
