package session

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/peerscore"
	"github.com/tensorswap/tswap/scheduler"
)

// rig is a real exchange in virtual time, with a store in memory and scripted peers.
type rig struct {
	*testing.T
	x     *Exchange
	table *peerscore.Table
	store *memory
	peers map[peer.ID]*fakePeer
	bans  chan peer.ID
}

// simulate runs a test in a bubble. configure may change the exchange's Config.
func simulate(t *testing.T, test func(*rig), configure ...func(*Config)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{
			T:     t,
			table: new(peerscore.Table),
			store: &memory{onWrite: func(cid.Cid) {}},
			peers: make(map[peer.ID]*fakePeer),
			bans:  make(chan peer.ID, 16),
		}
		cfg := Config{Peers: r.table, Dial: r.dial, Banned: func(id peer.ID) { r.bans <- id }}
		for _, change := range configure {
			change(&cfg)
		}
		r.x = NewExchange(cfg)
		defer pass(time.Second) // for what is still on the wires
		defer r.x.Close()
		test(r)
	})
}

// pass lets virtual time go by, and all that was due in it finish.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (r *rig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

// wantError checks an error's kind, and that its text has each of the phrases.
func (r *rig) wantError(err, kind error, phrases ...string) {
	r.Helper()
	if !errors.Is(err, kind) {
		r.Fatalf("got the error %v, want %v", err, kind)
	}
	for _, phrase := range phrases {
		if !strings.Contains(err.Error(), phrase) {
			r.Errorf("the error %q does not say %q", err, phrase)
		}
	}
}

// start begins a session on the rig's store, with the peers named.
func (r *rig) start(opts Options, peers ...*fakePeer) *Session {
	opts.Store = r.store
	if !opts.Root.Defined() {
		opts.Root = rawCID("root")
	}
	for _, p := range peers {
		opts.Peers = append(opts.Peers, peer.AddrInfo{ID: p.id})
	}
	s := r.x.Start(r.Context(), opts)
	r.Cleanup(func() { s.End(nil) })
	return s
}

func hashCID(codec uint64, block []byte) cid.Cid {
	sum, _ := multihash.Sum(block, multihash.SHA2_256, -1)
	return cid.NewCidV1(codec, sum)
}

func rawCID(content string) cid.Cid { return hashCID(cid.Raw, []byte(content)) }

// pendingBlock is a request for the raw block of some content.
type pendingBlock struct {
	s       *Session
	content string
	got     chan string
}

func (r *rig) request(s *Session, content string, u scheduler.Urgency) *pendingBlock {
	r.Helper()
	p := &pendingBlock{s: s, content: content, got: make(chan string, 8)}
	handle := func(block []byte) error {
		p.got <- string(block)
		return nil
	}
	r.check(s.submit(&request{cid: rawCID(content), size: 1 << 20, urgency: u, handle: handle}))
	return p
}

func (r *rig) want(s *Session, content string) *pendingBlock {
	r.Helper()
	return r.request(s, content, scheduler.Urgency{})
}

// wait returns nil once the handler has had the right bytes, or else the session's error.
func (p *pendingBlock) wait() error {
	select {
	case got := <-p.got:
		if got != p.content {
			return fmt.Errorf("the handler of %q got %q", p.content, got)
		}
		return nil
	case <-p.s.ctx.Done():
		return context.Cause(p.s.ctx)
	}
}

// behaviour is what a fakePeer does with a want.
type behaviour int

const (
	honest  behaviour = iota // sends the block, or DontHave
	silent                   // sends nothing
	corrupt                  // sends other bytes
	hangUp                   // breaks the link, and cannot be dialed again
)

// fakePeer holds blocks, and records all that it is sent. Messages take fleetDelay
// each way.
type fakePeer struct {
	id peer.ID
	to wire.Receiver
	// Like Bitswap, an unnamed peer does not say which block it is sending. Like its
	// older versions, an implicit one never says DontHave.
	unnamed, implicit bool

	mu        sync.Mutex
	behaviour behaviour
	down      bool
	blocks    map[cid.Cid][]byte
	withheld  map[cid.Cid]bool // wants for these get no answer
	wants     []cid.Cid
	cancels   []cid.Cid
	dials     int
	closes    int
}

// peer adds a peer that holds the raw blocks of the contents.
func (r *rig) peer(name string, b behaviour, contents ...string) *fakePeer {
	p := &fakePeer{
		id:        peer.ID("http://" + name), // so that errors spell the name out
		to:        r.x.Receiver(),
		behaviour: b,
		blocks:    make(map[cid.Cid][]byte),
		withheld:  make(map[cid.Cid]bool),
	}
	for _, content := range contents {
		p.hold(rawCID(content), []byte(content))
	}
	r.peers[p.id] = p
	return p
}

// join adds a peer to a running session, as a search would.
func (r *rig) join(s *Session, p *fakePeer) {
	r.x.call(func() { r.x.addMember(s, peer.AddrInfo{ID: p.id}, foundBySearch) })
}

func (p *fakePeer) locked(f func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f()
}

func (p *fakePeer) hold(c cid.Cid, block []byte) {
	p.locked(func() { p.blocks[c] = slices.Clone(block) })
}

// asked returns the wants that have reached the peer, in order and without probes.
func (p *fakePeer) asked() (wants []cid.Cid) {
	p.locked(func() { wants = slices.Clone(p.wants) })
	return wants
}

func (p *fakePeer) timesAsked(c cid.Cid) int {
	return len(slices.DeleteFunc(p.asked(), func(other cid.Cid) bool { return other != c }))
}

func (p *fakePeer) wasCancelled(c cid.Cid) (cancelled bool) {
	p.locked(func() { cancelled = slices.Contains(p.cancels, c) })
	return cancelled
}

func (p *fakePeer) links() (dials, closes int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.dials, p.closes
}

// send delivers a block now, whether or not it was asked for.
func (p *fakePeer) send(c cid.Cid, block []byte) {
	b := wire.Block{CID: c, Data: append(wire.Alloc(len(block))[:0], block...), Size: len(block), WireSize: len(block)}
	if p.unnamed {
		b.CID = cid.Undef
		b.Prefix = c.Prefix()
	}
	p.to.Block(p.id, b)
}

func (r *rig) dial(_ context.Context, info peer.AddrInfo) (wire.Link, error) {
	time.Sleep(2 * fleetDelay)
	p := r.peers[info.ID]
	p.mu.Lock()
	defer p.mu.Unlock()
	p.dials++
	if p.down {
		return nil, errors.New("connection refused")
	}
	return &fakeLink{p: p}, nil
}

type fakeLink struct {
	p        *fakePeer
	up, down delayed
}

func (*fakeLink) Protocol() string { return "fake" }
func (l *fakeLink) Explicit() bool { return !l.p.implicit }
func (l *fakeLink) Close()         { l.p.locked(func() { l.p.closes++ }) }

func (l *fakeLink) Send(wants []wire.Want, cancels []cid.Cid) {
	wants = slices.Clone(wants)
	cancels = slices.Clone(cancels)
	l.up.post(func() {
		l.p.mu.Lock()
		defer l.p.mu.Unlock()
		l.p.cancels = append(l.p.cancels, cancels...)
		for _, w := range wants {
			l.answer(w)
		}
	})
}

// answer is called with the peer locked.
func (l *fakeLink) answer(w wire.Want) {
	p := l.p
	if !w.Probe {
		p.wants = append(p.wants, w.CID)
	}
	block, have := p.blocks[w.CID]
	switch {
	case p.behaviour == silent, p.withheld[w.CID], !have && p.implicit:
	case p.behaviour == hangUp:
		p.down = true
		l.down.post(func() { p.to.Broken(p.id, l, io.ErrClosedPipe) })
	case w.Probe || !have:
		l.down.post(func() { p.to.Presence(p.id, w.CID, have) })
	case p.behaviour == corrupt:
		l.down.post(func() { p.send(w.CID, append([]byte("not "), block...)) })
	default:
		l.down.post(func() { p.send(w.CID, block) })
	}
}

// wantAsked checks how often a peer has been asked for the raw block of some content.
func (r *rig) wantAsked(p *fakePeer, content string, times int) {
	r.Helper()
	if got := p.timesAsked(rawCID(content)); got != times {
		r.Errorf("%s was asked for %q %d times, want %d", wire.Name(p.id), content, got, times)
	}
}

func (r *rig) status(p *fakePeer) peerscore.Status { return r.table.Status(p.id, time.Now()) }

// keep puts a block in the rig's store, unchecked.
func (r *rig) keep(c cid.Cid, block []byte) { r.check(r.store.Write(c, block)) }

func (r *rig) holds(l dag.Link) bool { return !r.store.Lacks(l.CID) }
