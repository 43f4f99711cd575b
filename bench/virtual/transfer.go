// Package virtual runs the real fetcher, wire and provider over a made-up link, inside a
// testing/synctest bubble. Time there passes only while all wait, so a transfer shows what
// the windows and the search for connections allow, on a link faster than the machine.
//
// The link paces and delays each connection, as TCP does from slow start up to a stock
// kernel's window. It loses nothing unless told to.
package virtual

import (
	"cmp"
	"context"
	"encoding/binary"
	"io/fs"
	"log/slog"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/tensorswap/tswap/internal/provider"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/peerscore"
	"github.com/tensorswap/tswap/session"
	"github.com/tensorswap/tswap/tensorswap"
)

// BlockSize is the size of a model's blocks.
const BlockSize = 1 << 20

// Model is a root that links to numbered blocks, which are made whenever they are read.
type Model struct {
	root      cid.Cid
	rootBlock []byte
	numbers   map[cid.Cid]uint64
}

func sum(codec uint64, block []byte) cid.Cid {
	c, _ := cid.V1Builder{Codec: codec, MhType: multihash.SHA2_256}.Sum(block) // SHA-256 cannot fail
	return c
}

// NewModel returns a model of so many blocks, at most 32,768.
func NewModel(blocks int) *Model {
	const linksField, hashField, sizeField = 2, 1, 3 // of dag-pb
	m, block := &Model{numbers: map[cid.Cid]uint64{}}, make([]byte, BlockSize)
	for i := range uint64(blocks) {
		binary.LittleEndian.PutUint64(block, i)
		c := sum(cid.Raw, block)
		m.numbers[c] = i
		link := protowire.AppendBytes(protowire.AppendTag(nil, hashField, protowire.BytesType), c.Bytes())
		link = protowire.AppendVarint(protowire.AppendTag(link, sizeField, protowire.VarintType), BlockSize)
		m.rootBlock = protowire.AppendBytes(protowire.AppendTag(m.rootBlock, linksField, protowire.BytesType), link)
	}
	m.root = sum(cid.DagProtobuf, m.rootBlock)
	return m
}

// Has implements provider.Store.
func (m *Model) Has(_ context.Context, c cid.Cid) (bool, error) {
	_, has := m.numbers[c]
	return has || c == m.root, nil
}

// Read implements provider.Store.
func (m *Model) Read(c cid.Cid, alloc func(int) []byte) ([]byte, error) {
	if c == m.root {
		return append(alloc(len(m.rootBlock))[:0], m.rootBlock...), nil
	}
	block := alloc(BlockSize)
	clear(block)
	binary.LittleEndian.PutUint64(block, m.numbers[c])
	return block, nil
}

// emptyStore is a session.Store that keeps nothing.
type emptyStore struct{}

func (emptyStore) Has(cid.Cid) (bool, error)                      { return false, nil }
func (emptyStore) Lacks(cid.Cid) bool                             { return true }
func (emptyStore) Read(cid.Cid, func(int) []byte) ([]byte, error) { return nil, fs.ErrNotExist }
func (emptyStore) Write(cid.Cid, []byte) error                    { return nil }

// Options describes the two nodes. The zero value is the defaults, with compression off.
type Options struct {
	// First is the transport of the first connection. Empty means TCP.
	First string
	// ProviderDials says that the fetcher accepts connections, and can make no lanes.
	ProviderDials bool
	// FetcherMost and ProviderMost limit the connections. 0 is the default, and a negative
	// number stands for a release that knows no lanes.
	FetcherMost, ProviderMost int
	UploadLimit               int64
}

// Pair is a provider that holds a model, and a fetcher.
type Pair struct {
	*Network
	model    *Model
	exchange *session.Exchange
	wires    []*tensorswap.Wire
}

// NewPair starts the two nodes. The caller must Close them.
func NewPair(link Link, m *Model, o Options) *Pair {
	n := &Network{link: link}
	n.fetcher = &side{net: n, id: "fetcher", out: &direction{Link: link}}
	n.provider = &side{net: n, id: "provider", out: &direction{Link: link}}
	n.fetcher.other, n.provider.other = n.provider, n.fetcher
	dialer := n.fetcher
	if o.ProviderDials {
		dialer = n.provider
	}
	dialer.transports = []string{wire.QUIC, wire.TCP}

	p := &Pair{Network: n, model: m}
	log := slog.New(slog.DiscardHandler)
	serving := provider.New(provider.Config{
		Store: m, Peers: new(peerscore.Table), UploadLimit: o.UploadLimit, Log: log,
		PeerLimit: func(peer.ID, ma.Multiaddr) int64 { return 0 },
	})
	var fetching *tensorswap.Wire
	p.exchange = session.NewExchange(session.Config{
		Peers: new(peerscore.Table),
		Dial: func(ctx context.Context, _ peer.AddrInfo) (wire.Link, error) {
			s, err := n.fetcher.openStream(ctx, cmp.Or(o.First, wire.TCP))
			if err != nil {
				return nil, err
			}
			return fetching.Link(s), nil
		},
	})
	start := func(s *side, most int, cfg tensorswap.Config) *tensorswap.Wire {
		cfg.Compression, cfg.Log = tensorswap.CompressOff, log
		if most >= 0 {
			cfg.Connector, cfg.MaxConnections = s, cmp.Or(most, node.DefaultMaxConnections)
		}
		return tensorswap.New(s, cfg)
	}
	fetching = start(n.fetcher, o.FetcherMost, tensorswap.Config{Receiver: p.exchange.Receiver()})
	p.wires = []*tensorswap.Wire{fetching, start(n.provider, o.ProviderMost, tensorswap.Config{Server: serving, Limited: o.UploadLimit > 0})}
	return p
}

// Close stops both nodes.
func (p *Pair) Close() {
	for _, c := range p.Conns() {
		c.Break()
	}
	p.exchange.Close()
	for _, w := range p.wires {
		w.Close()
	}
}

// Result is what a fetch did.
type Result struct {
	session.Info
	// Arrivals has, for each of the model's blocks in turn of arrival, the time from the start.
	Arrivals []time.Duration
}

// Rate returns the bits a second at which blocks arrived between two shares of the model.
func (r Result) Rate(from, to float64) float64 {
	last := float64(len(r.Arrivals) - 1)
	i, j := int(from*last), int(to*last)
	return 8 * float64(j-i) * BlockSize / (r.Arrivals[j] - r.Arrivals[i]).Seconds()
}

// Fetch fetches and verifies the model. If onBlock is not nil, it is called, one call at a
// time, with the number of blocks that have arrived.
func (p *Pair) Fetch(ctx context.Context, onBlock func(arrived int)) (Result, error) {
	var (
		result Result
		mu     sync.Mutex
	)
	began := time.Now()
	s := p.exchange.Start(ctx, session.Options{Root: p.model.root, Store: emptyStore{}, Peers: []peer.AddrInfo{{ID: p.provider.id}}})
	err := s.Blocks(p.model.root, func(c cid.Cid, _ []byte) error {
		if c == p.model.root {
			return nil
		}
		mu.Lock()
		defer mu.Unlock()
		result.Arrivals = append(result.Arrivals, time.Since(began))
		if onBlock != nil {
			onBlock(len(result.Arrivals))
		}
		return nil
	})
	result.Info = s.End(err)
	return result, err
}
