package provider

import (
	"math/rand/v2"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/tensorswap/tswap/internal/wire"
)

const (
	maxJoins      = 100  // roots that one peer may follow: one for each of its sessions
	introductions = 16   // peers named to a newcomer
	newsPerReply  = 1024 // blocks announced in one message
)

// swarm is everyone who has named a root to this node. Nothing about a root is
// told to anyone else.
type swarm struct {
	joins   map[*queue]*join
	fetches map[*Fetch]struct{}
	// log is what this node has got and claimed while fetching the root. Each
	// join reads it at its own pace, so a latecomer hears all of it.
	log []event
}

type event struct {
	cid     cid.Cid
	claimed bool
}

// join is one peer's membership of a swarm.
type join struct {
	swarm    *swarm
	addrs    []ma.Multiaddr
	fetching bool
	// What the peer has yet to hear.
	read      int             // the position in swarm.log
	statusDue bool            // whether this node is fetching the root
	peers     []peer.AddrInfo // others on the root
}

func (p *Provider) swarm(root cid.Cid) *swarm {
	s := p.swarms[root]
	if s == nil {
		s = &swarm{joins: make(map[*queue]*join), fetches: make(map[*Fetch]struct{})}
		p.swarms[root] = s
	}
	return s
}

// prune forgets a swarm that has nobody left.
func (p *Provider) prune(root cid.Cid) {
	if s := p.swarms[root]; len(s.joins)+len(s.fetches) == 0 {
		delete(p.swarms, root)
	}
}

func (q *queue) Join(root cid.Cid, fetching bool) {
	addrs := q.p.cfg.Addrs(q.account.id)
	for _, f := range q.join(root, fetching, addrs) {
		f.onLeecher(q.account.id)
	}
}

// join records the peer in the swarm, and returns the local fetches to tell of it.
func (q *queue) join(root cid.Cid, fetching bool, addrs []ma.Multiaddr) (fetches []*Fetch) {
	q.p.mu.Lock()
	defer q.p.mu.Unlock()
	j := q.joins[root]
	if q.closed || j == nil && q.account.joins >= maxJoins {
		return nil
	}
	if j == nil {
		j = &join{swarm: q.p.swarm(root)}
		q.joins[root] = j
		j.swarm.joins[q] = j
		q.account.joins++
	}
	j.addrs = addrs
	j.fetching = fetching
	if !fetching {
		return nil
	}
	j.read = 0
	j.statusDue = true
	// Peers are introduced to spare this node's uplink. Where sending is free, that
	// would only cost them handshakes, buffers and announcements.
	if !q.unmetered {
		j.peers = j.swarm.others(q.account.id)
	}
	q.work.Signal()
	for f := range j.swarm.fetches {
		fetches = append(fetches, f)
	}
	return fetches
}

// others returns a random few of the peers on the root, except id.
func (s *swarm) others(id peer.ID) []peer.AddrInfo {
	var all []peer.AddrInfo
	for q, j := range s.joins {
		if q.account.id != id && len(j.addrs) > 0 {
			all = append(all, peer.AddrInfo{ID: q.account.id, Addrs: j.addrs})
		}
	}
	rand.Shuffle(len(all), func(i, k int) { all[i], all[k] = all[k], all[i] })
	return all[:min(len(all), introductions)]
}

func (q *queue) Leave(root cid.Cid) {
	q.p.mu.Lock()
	defer q.p.mu.Unlock()
	q.leave(root)
}

func (q *queue) leave(root cid.Cid) {
	if j := q.joins[root]; j != nil {
		delete(q.joins, root)
		delete(j.swarm.joins, q)
		q.account.joins--
		q.p.prune(root)
	}
}

// news returns something that the peer has yet to hear, or nil.
func (q *queue) news() *wire.News {
	for root, j := range q.joins {
		unread := j.swarm.log[j.read:]
		if !j.fetching || !j.statusDue && len(unread) == 0 {
			continue
		}
		n := &wire.News{Root: root, Peers: j.peers}
		if j.statusDue {
			n.Fetching = new(len(j.swarm.fetches) > 0)
		}
		j.statusDue = false
		j.peers = nil
		for _, e := range unread[:min(len(unread), newsPerReply)] {
			j.read++
			if e.claimed {
				n.Claimed = append(n.Claimed, e.cid)
			} else {
				n.Have = append(n.Have, e.cid)
			}
		}
		return n
	}
	return nil
}

// Fetch publishes the progress of one local fetch to the peers on its root.
type Fetch struct {
	p         *Provider
	root      cid.Cid
	swarm     *swarm
	onLeecher func(peer.ID)
}

// Fetching announces that this node has begun to fetch root. It returns the
// peers known to be fetching it too, and calls onLeecher with each that comes later.
func (p *Provider) Fetching(root cid.Cid, onLeecher func(peer.ID)) (*Fetch, []peer.ID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f := &Fetch{p: p, root: root, swarm: p.swarm(root), onLeecher: onLeecher}
	f.swarm.fetches[f] = struct{}{}
	var leechers []peer.ID
	for q, j := range f.swarm.joins {
		j.statusDue = true
		q.work.Signal()
		if j.fetching {
			leechers = append(leechers, q.account.id)
		}
	}
	return f, leechers
}

// Have announces a block that can now be served.
func (f *Fetch) Have(c cid.Cid) { f.publish(event{cid: c}) }

// Claim announces a block that has been asked of a seeder, so that the others
// can ask for different ones.
func (f *Fetch) Claim(c cid.Cid) { f.publish(event{cid: c, claimed: true}) }

func (f *Fetch) publish(e event) {
	f.p.mu.Lock()
	defer f.p.mu.Unlock()
	if e.claimed && len(f.swarm.joins) == 0 {
		return
	}
	f.swarm.log = append(f.swarm.log, e)
	for q, j := range f.swarm.joins {
		if j.fetching {
			q.work.Signal()
		}
	}
}

// End announces that the fetch is over. Peers then ask this node for any block,
// as they would a seeder.
func (f *Fetch) End() {
	f.p.mu.Lock()
	defer f.p.mu.Unlock()
	delete(f.swarm.fetches, f)
	if len(f.swarm.fetches) > 0 {
		return
	}
	f.swarm.log = nil
	for q, j := range f.swarm.joins {
		j.read = 0
		j.statusDue = true
		q.work.Signal()
	}
	f.p.prune(f.root)
}
