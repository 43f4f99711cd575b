// Package provider is the serving side of a node: one queue of wants for each
// requester, whichever wire it speaks.
//
// Priority counts only within a peer's own wants, since anyone can claim to be
// urgent. Between peers, memory and upload bandwidth are handed out in turn.
//
// One mutex guards all queues. It is never held across a disk read or a wait.
package provider

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"golang.org/x/sync/semaphore"

	"github.com/tensorswap/tswap/internal/throttle"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/peerscore"
)

const (
	// The most blocks that may be read but not yet sent, for all peers together and for
	// each. So a peer that stops reading ties up only its own few.
	heldBlocks     = 64
	heldBlocksEach = 3
)

// Store is where blocks come from.
type Store interface {
	Has(context.Context, cid.Cid) (bool, error)
	// Read returns the checked block, in a buffer from alloc.
	Read(c cid.Cid, alloc func(int) []byte) ([]byte, error)
}

// Config sets up a Provider.
type Config struct {
	Store Store
	// Peers receives the ledger.
	Peers *peerscore.Table
	// UploadLimit caps the bytes a second to all peers together. 0 is no limit.
	UploadLimit int64
	// PeerLimit returns the cap for one peer, or 0 for none.
	PeerLimit func(peer.ID, ma.Multiaddr) int64
	// Exempt, unless nil, reports the blocks to which PeerLimit does not apply.
	Exempt func(cid.Cid) bool
	// Addrs returns where a peer listens, to pass on to others on its root.
	Addrs func(peer.ID) []ma.Multiaddr
	Log   *slog.Logger
}

// Provider answers wants from a Store.
type Provider struct {
	cfg    Config
	upload *throttle.Limit
	held   *semaphore.Weighted

	blocksSent, bytesSent atomic.Int64

	mu        sync.Mutex
	accounts  map[peer.ID]*account
	lingering map[string]map[*queue]cid.Cid // by multihash
	swarms    map[cid.Cid]*swarm
}

// account holds the limits that all the queues of one peer share, so that a peer gains
// nothing by opening more streams.
type account struct {
	id     peer.ID
	queues int
	wants  int
	joins  int
	// described is the size of the tensor descriptions held, in chunks.
	described int

	held *semaphore.Weighted
	// turn lets one write at a time wait for tokens.
	turn  *semaphore.Weighted
	limit *throttle.Limit
	rate  int64
	// exempt is how many bytes may pass limit without waiting, for the exempt blocks just read.
	exempt    atomic.Int64
	throttled time.Time // when limit last made a write wait
}

// New returns a Provider. It runs no goroutines of its own.
func New(cfg Config) *Provider {
	return &Provider{
		cfg:       cfg,
		upload:    throttle.New(cfg.UploadLimit),
		held:      semaphore.NewWeighted(heldBlocks),
		accounts:  make(map[peer.ID]*account),
		lingering: make(map[string]map[*queue]cid.Cid),
		swarms:    make(map[cid.Cid]*swarm),
	}
}

// Open implements wire.Server.
func (p *Provider) Open(id peer.ID, remote ma.Multiaddr) wire.Queue {
	rate := p.cfg.PeerLimit(id, remote)
	p.mu.Lock()
	defer p.mu.Unlock()
	a := p.accounts[id]
	if a == nil {
		a = &account{
			id:    id,
			held:  semaphore.NewWeighted(heldBlocksEach),
			turn:  semaphore.NewWeighted(1),
			limit: throttle.New(rate),
			rate:  rate,
		}
		p.accounts[id] = a
	}
	a.queues++
	q := newQueue(p, a)
	q.unmetered = remote != nil && manet.IsIPLoopback(remote) && p.upload == nil && a.limit == nil
	return q
}

// Stored tells the provider of a new block, for the wants that linger.
func (p *Provider) Stored(c cid.Cid) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.lingering) == 0 {
		return
	}
	for q, wanted := range p.lingering[string(c.Hash())] {
		q.found(wanted)
	}
}

// Sent returns how many blocks have been sent, and their plain size.
func (p *Provider) Sent() (blocks, bytes int64) { return p.blocksSent.Load(), p.bytesSent.Load() }

// Load is what a peer is asking of the provider.
type Load struct {
	Wants int
	// Throttled is the peer's own limit, if that has just slowed it, or else 0.
	Throttled int64
}

// Loads returns the load of every peer that has a queue.
func (p *Provider) Loads() map[peer.ID]Load {
	p.mu.Lock()
	defer p.mu.Unlock()
	loads := make(map[peer.ID]Load, len(p.accounts))
	for id, a := range p.accounts {
		l := Load{Wants: a.wants}
		if time.Since(a.throttled) < throttleMemory {
			l.Throttled = a.rate
		}
		loads[id] = l
	}
	return loads
}
