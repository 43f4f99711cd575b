package session

import (
	"container/list"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/peerscore"
)

const (
	// linger is how long a link outlives its last session. It spares the next
	// fetch a handshake, and keeps this node known to the seeder as a source.
	linger = 30 * time.Second
	// maxAddrs bounds the addresses kept for one peer.
	maxAddrs = 32

	// Part of a block shows that a peer is alive, if at least minPartial new bytes have
	// come, and no more than maxPartial since its last answer. So neither a trickle nor
	// endless junk keeps a peer from timing out.
	maxPartial = 4 * dag.MaxBlockSize
	minPartial = 1 << 10
)

// remote is a peer as a source of blocks, for all sessions together.
type remote struct {
	id    peer.ID
	addrs []ma.Multiaddr
	// status is the peer table's, as of the last tick or event.
	status   peerscore.Status
	link     wire.Link
	dialing  bool
	members  []*member
	probes   []*probe
	neededAt time.Time // when it last had a member or a probe
	turn     uint64    // when it was last given a want, by Exchange.turn

	inFlight map[*want]*sentWant
	order    list.List // of *asked, oldest first
	window   window
	// windowPriority is the priority of the last want that fitted in the window. A more
	// urgent want may exceed the window.
	windowPriority int32
	// drained is set when it has just delivered the last block asked of it.
	drained bool
	history askHistory

	// What the next message will carry.
	wants   []wire.Want
	cancels []cid.Cid

	heardAt         time.Time    // its last sign of life, or when it was given work
	deliveredAt     time.Time    // its last block
	traffic         atomic.Int64 // bytes read from it
	trafficHeard    int64        // traffic at its last sign of life
	trafficAnswered int64        // traffic at its last answer
	throttled       int64        // the rate to which it says that it limits us, or 0
}

// remote returns the record of a peer, made if need be, with info's addresses.
func (x *Exchange) remote(info peer.AddrInfo) *remote {
	r := x.byID[info.ID]
	if r == nil {
		r = &remote{id: info.ID, inFlight: make(map[*want]*sentWant), window: newWindow()}
		x.remotes = append(x.remotes, r)
		x.byID[r.id] = r
		x.traffic.Store(r.id, &r.traffic)
	}
	for _, addr := range info.Addrs {
		if !slices.ContainsFunc(r.addrs, addr.Equal) {
			r.addrs = append(r.addrs[max(len(r.addrs)-maxAddrs+1, 0):], addr)
		}
	}
	r.neededAt = x.now
	return r
}

// connect dials r if it has no link and may be dialed now.
func (x *Exchange) connect(r *remote) {
	r.status = x.cfg.Peers.Status(r.id, x.now)
	if r.link != nil || r.dialing || r.status.State == peerscore.Failed ||
		r.status.Breaker == peerscore.Open || x.now.Before(r.status.NextDial) {
		return
	}
	r.dialing = true
	x.cfg.Peers.Dialing(r.id, x.now)
	info := peer.AddrInfo{ID: r.id, Addrs: slices.Clone(r.addrs)}
	x.running.Go(func() {
		link, err := x.cfg.Dial(x.ctx, info)
		taken := x.call(func() { x.dialed(r, link, err) })
		if !taken && err == nil {
			link.Close()
		}
	})
}

// dialed takes the result of a dial.
func (x *Exchange) dialed(r *remote, link wire.Link, err error) {
	r.dialing = false
	if err != nil {
		x.cfg.Peers.Unreachable(r.id, err.Error(), x.now)
		r.status = x.cfg.Peers.Status(r.id, x.now)
		r.probes = nil
		return
	}
	x.cfg.Peers.Reached(r.id, x.now)
	r.link = link
	r.status = x.cfg.Peers.Status(r.id, x.now)
	r.window = newWindow()
	r.throttled = 0
	for _, m := range r.members {
		x.linked(m)
	}
	for _, p := range r.probes {
		r.sendProbe(p)
	}
}

// broken takes the end of a link, and decides whether the peer is at fault.
func (x *Exchange) broken(r *remote, link wire.Link, err error) {
	switch {
	case r.link == nil && r.dialing:
		// A link can end before the loop has heard that it began.
		time.AfterFunc(busyTick, func() { receiver{x}.Broken(r.id, link, err) })
	case r.link != link:
	case errors.Is(err, wire.ErrInvalid):
		x.banCorrupt(r, "broke the protocol: "+err.Error())
	case len(r.inFlight) == 0 && len(r.members) == 0:
		x.unlink(r, "")
	case errors.Is(err, wire.ErrRefused) && len(r.inFlight) > 0:
		x.failed(r, err.Error())
	default:
		x.unlink(r, "connection lost: "+err.Error())
	}
}

// failed counts a failure on a live connection, and drops the link. The dial
// that follows tells a peer that is cut off from one that misbehaves.
func (x *Exchange) failed(r *remote, why string) {
	x.cfg.Peers.Failure(r.id, why, x.now)
	x.dropAfterFault(r, why)
}

// banCorrupt bans a peer that sent bad data or broke the protocol, and drops its link.
func (x *Exchange) banCorrupt(r *remote, why string) {
	x.cfg.Peers.Corrupt(r.id, why, x.now)
	x.dropAfterFault(r, why)
}

// dropAfterFault reports r's wants as failed and drops its link. The peer table must
// have been told of the fault.
func (x *Exchange) dropAfterFault(r *remote, why string) {
	wasBanned := r.status.State == peerscore.Failed
	for w := range r.inFlight {
		for _, in := range w.interests {
			in.s.stats.BlocksFailed++
			in.s.failedAt = x.now
			x.emit(Event{Kind: BlockFailed, Session: in.s.id, CID: w.cid, Error: wire.Name(r.id) + ": " + why})
		}
	}
	x.unlink(r, why)
	r.status = x.cfg.Peers.Status(r.id, x.now)
	if r.status.State == peerscore.Failed && !wasBanned && x.cfg.Banned != nil {
		x.running.Go(func() { x.cfg.Banned(r.id) })
	}
}

// unlink closes r's link, and gives its wants to others.
func (x *Exchange) unlink(r *remote, why string) {
	if r.link == nil {
		return
	}
	link := r.link
	r.link = nil
	r.wants = nil
	r.probes = nil
	for _, m := range r.members {
		m.s.forgetOffers(m)
		// A want that other peers refused may have a long backoff, because this peer was
		// expected to deliver it. Shorten that.
		for w := range m.s.wants {
			if len(w.refusedBy) > 0 {
				x.recheckBy(w, x.now.Add(peerscore.Backoff(w.attempts, rand.Float64())))
			}
		}
	}
	for w, a := range r.inFlight {
		r.cancels = append(r.cancels, w.cid)
		x.removeSent(a)
		x.requeue(w)
	}
	link.Send(nil, r.cancels)
	link.Close()
	r.cancels = nil
	x.cfg.Peers.Lost(r.id, why, x.now)
}

// checkRemotes redials and times out the peers that sessions need, and forgets those
// that none has needed for a while.
func (x *Exchange) checkRemotes(excused bool) {
	x.remotes = slices.DeleteFunc(x.remotes, func(r *remote) bool {
		if len(r.members)+len(r.probes) > 0 {
			r.neededAt = x.now
			x.connect(r)
			x.watchSilence(r, excused)
			return false
		}
		if r.dialing || x.now.Sub(r.neededAt) < linger {
			return false
		}
		x.unlink(r, "")
		delete(x.byID, r.id)
		x.traffic.Delete(r.id)
		return true
	})
}

// watchSilence times out a peer that has wants and sends nothing. It is the
// peer that is timed and not each want, since a want may rightly wait long
// behind more urgent ones.
func (x *Exchange) watchSilence(r *remote, excused bool) {
	if len(r.inFlight) == 0 {
		return
	}
	if total := r.traffic.Load(); total-r.trafficHeard >= minPartial && total-r.trafficAnswered <= maxPartial {
		r.heardAt = x.now
		r.trafficHeard = total
		for _, m := range r.members {
			m.s.partialAt = x.now
		}
	}
	if excused {
		r.heardAt = x.now
	}
	silent := x.now.Sub(r.heardAt)
	if silent < x.cfg.RequestTimeout+2*r.window.minLatency {
		return
	}
	if r.link.Explicit() {
		x.cfg.Peers.Latency(r.id, silent, x.now)
		x.failed(r, fmt.Sprintf("no answer for %v", silent.Round(100*time.Millisecond)))
		return
	}
	// On the older wires silence is how a peer says that it lacks a block.
	for w, a := range r.inFlight {
		r.cancels = append(r.cancels, w.cid)
		x.removeSent(a)
		x.refused(w, r)
	}
}

// askHistory remembers the blocks that a peer was recently asked for, and for which
// session. It tells a block that crossed its cancel on the wire from one that nobody
// asked for.
type askHistory struct{ fresh, old map[string]*Session }

func (l *askHistory) put(key string, s *Session) {
	if l.fresh == nil || len(l.fresh) >= 4*wire.MaxWants {
		l.fresh, l.old = make(map[string]*Session, len(l.fresh)), l.fresh
	}
	l.fresh[key] = s
}

func (l *askHistory) get(key string) *Session {
	if s := l.fresh[key]; s != nil {
		return s
	}
	return l.old[key]
}
