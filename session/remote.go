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

	// Bytes that are on their way show that a peer is alive, but only up to what
	// a few blocks could need, and not at a trickle.
	maxPartial = 4 * dag.MaxBlockSize
	minPartial = 1 << 10
)

// remote is a peer as a source of blocks, for all sessions together.
type remote struct {
	id    peer.ID
	addrs []ma.Multiaddr
	// status is the peer table's, as of the last tick or event.
	status  peerscore.Status
	link    wire.Link
	dialing bool
	members []*member
	probes  []*probe
	needed  time.Time // when it last had a member or a probe
	turn    uint64

	flight map[*want]*asked
	order  list.List // of *asked, oldest first
	window window
	// bar is the priority of the want that last took room in the window.
	bar int32
	// drained is set when it has just delivered the last block asked of it.
	drained bool
	lately  lately

	// What the next message will carry.
	wants   []wire.Want
	cancels []cid.Cid

	heard                    time.Time // its last sign of life, or when it was given work
	delivered                time.Time // its last block
	traffic                  atomic.Int64
	trafficHeard, trafficUse int64 // traffic at its last sign of life, and at its last answer
	throttled                int64
}

// remote returns the record of a peer, made if need be, with info's addresses.
func (x *Exchange) remote(info peer.AddrInfo) *remote {
	r := x.byID[info.ID]
	if r == nil {
		r = &remote{id: info.ID, flight: make(map[*want]*asked), window: newWindow()}
		x.remotes, x.byID[r.id] = append(x.remotes, r), r
		x.traffic.Store(r.id, &r.traffic)
	}
	for _, addr := range info.Addrs {
		if !slices.ContainsFunc(r.addrs, addr.Equal) {
			r.addrs = append(r.addrs[max(len(r.addrs)-maxAddrs+1, 0):], addr)
		}
	}
	r.needed = x.now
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
		if !ask(x, func() bool { x.dialed(r, link, err); return true }) && err == nil {
			link.Close()
		}
	})
}

func (x *Exchange) dialed(r *remote, link wire.Link, err error) {
	r.dialing = false
	if err != nil {
		x.cfg.Peers.Unreachable(r.id, err.Error(), x.now)
		r.status = x.cfg.Peers.Status(r.id, x.now)
		r.probes = nil
		return
	}
	x.cfg.Peers.Reached(r.id, x.now)
	r.link, r.status, r.window, r.throttled = link, x.cfg.Peers.Status(r.id, x.now), newWindow(), 0
	for _, m := range r.members {
		x.linked(m)
	}
	for _, p := range r.probes {
		r.sendProbe(p)
	}
}

func (x *Exchange) broken(r *remote, link wire.Link, err error) {
	switch {
	case r.link == nil && r.dialing:
		// A link can end before the loop has heard that it began.
		time.AfterFunc(busyTick, func() { receiver{x}.Broken(r.id, link, err) })
	case r.link != link:
	case errors.Is(err, wire.ErrInvalid):
		x.corrupt(r, "broke the protocol: "+err.Error())
	case len(r.flight) == 0 && len(r.members) == 0:
		x.unlink(r, "")
	case errors.Is(err, wire.ErrRefused) && len(r.flight) > 0:
		x.failed(r, err.Error())
	default:
		x.unlink(r, "connection lost: "+err.Error())
	}
}

// failed counts a failure on a live connection, and drops the link. The dial
// that follows tells a peer that is cut off from one that misbehaves.
func (x *Exchange) failed(r *remote, why string) {
	x.cfg.Peers.Failure(r.id, why, x.now)
	x.punish(r, why)
}

func (x *Exchange) corrupt(r *remote, why string) {
	x.cfg.Peers.Corrupt(r.id, why, x.now)
	x.punish(r, why)
}

func (x *Exchange) punish(r *remote, why string) {
	wasBanned := r.status.State == peerscore.Failed
	for w := range r.flight {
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
	r.link, r.wants, r.probes = nil, nil, nil
	for _, m := range r.members {
		m.s.forgetOffers(m)
		// Those that others refused may have been left a long while for this peer.
		for w := range m.s.wants {
			if len(w.absent) > 0 {
				x.wakeBy(w, x.now.Add(peerscore.Backoff(w.attempts, rand.Float64())))
			}
		}
	}
	for w, a := range r.flight {
		r.cancels = append(r.cancels, w.cid)
		x.settle(a)
		x.requeue(w)
	}
	link.Send(nil, r.cancels)
	link.Close()
	r.cancels = nil
	x.cfg.Peers.Lost(r.id, why, x.now)
}

func (x *Exchange) tendRemotes(excused bool) {
	x.remotes = slices.DeleteFunc(x.remotes, func(r *remote) bool {
		if len(r.members)+len(r.probes) > 0 {
			r.needed = x.now
			x.connect(r)
			x.watchSilence(r, excused)
			return false
		}
		if r.dialing || x.now.Sub(r.needed) < linger {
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
	if len(r.flight) == 0 {
		return
	}
	if total := r.traffic.Load(); total-r.trafficHeard >= minPartial && total-r.trafficUse <= maxPartial {
		r.heard, r.trafficHeard = x.now, total
		for _, m := range r.members {
			m.s.arriving = x.now
		}
	}
	if excused {
		r.heard = x.now
	}
	silent := x.now.Sub(r.heard)
	if silent < x.cfg.RequestTimeout+2*r.window.floor {
		return
	}
	if r.link.Explicit() {
		x.cfg.Peers.Latency(r.id, silent, x.now)
		x.failed(r, fmt.Sprintf("no answer for %v", silent.Round(100*time.Millisecond)))
		return
	}
	// On the older wires silence is how a peer says that it lacks a block.
	for w, a := range r.flight {
		r.cancels = append(r.cancels, w.cid)
		x.settle(a)
		x.refused(w, r)
	}
}

// lately remembers which session's wants a peer was asked for, for long enough
// to know a block that crossed its cancel from one that nobody asked for.
type lately struct{ fresh, old map[string]*Session }

func (l *lately) put(key string, s *Session) {
	if l.fresh == nil || len(l.fresh) >= 4*wire.MaxWants {
		l.fresh, l.old = make(map[string]*Session, len(l.fresh)), l.fresh
	}
	l.fresh[key] = s
}

func (l *lately) get(key string) *Session {
	if s := l.fresh[key]; s != nil {
		return s
	}
	return l.old[key]
}
