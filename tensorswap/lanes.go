package tensorswap

import (
	"context"
	"encoding/binary"
	"io"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/internal/wire"
)

const (
	// maxLanes bounds the further connections of a whole node, serving and fetching.
	maxLanes = 512
	// laneTimeout bounds the making of a lane, and the wait for its token.
	laneTimeout = 15 * time.Second
)

// laneOwner is either end of a stream, to which lanes can be added.
type laneOwner interface {
	// runLane uses l until it or the stream ends. It returns at once if l is not wanted.
	runLane(l wire.Lane)
}

type laneKey struct {
	peer  peer.ID
	token uint64
}

// laneRegistry finds the stream that a lane belongs to, and bounds the number of lanes.
// Whichever side dialed the stream's connection opens its lanes. Each starts with the
// stream's token, in 8 bytes.
type laneRegistry struct {
	connector wire.Connector
	perPeer   int

	mu     sync.Mutex
	owners map[laneKey]laneOwner
	counts map[peer.ID]int
	total  int
}

func newLaneRegistry(connector wire.Connector, maxConnections int) *laneRegistry {
	r := &laneRegistry{connector: connector, perPeer: maxConnections - 1, owners: map[laneKey]laneOwner{}, counts: map[peer.ID]int{}}
	connector.Accept(r.accept)
	return r
}

// register has the lanes that come with key go to owner, until unregister is called.
func (r *laneRegistry) register(key laneKey, owner laneOwner) (unregister func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.owners[key] != nil {
		return func() {} // the peer has used a token twice, and gets no lanes for this stream
	}
	r.owners[key] = owner
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.owners, key)
	}
}

// reserve counts one more lane with a peer, unless that would pass a limit.
func (r *laneRegistry) reserve(id peer.ID) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.total >= maxLanes || r.counts[id] >= r.perPeer {
		return false
	}
	r.total++
	r.counts[id]++
	return true
}

func (r *laneRegistry) release(id peer.ID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.total--
	r.counts[id]--
	if r.counts[id] == 0 {
		delete(r.counts, id)
	}
}

// room returns how many more lanes there may be with a peer.
func (r *laneRegistry) room(id peer.ID) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return min(maxLanes-r.total, r.perPeer-r.counts[id])
}

// accept runs a lane that a peer has opened.
func (r *laneRegistry) accept(from peer.ID, l wire.Lane) {
	defer l.Close()
	if !r.reserve(from) {
		return
	}
	defer r.release(from)
	var token [8]byte
	_ = l.SetReadDeadline(time.Now().Add(laneTimeout)) // on a dead lane the read fails too
	if _, err := io.ReadFull(l, token[:]); err != nil {
		return
	}
	_ = l.SetReadDeadline(time.Time{})
	r.mu.Lock()
	owner := r.owners[laneKey{from, binary.LittleEndian.Uint64(token[:])}]
	r.mu.Unlock()
	if owner != nil {
		owner.runLane(l)
	}
}

// open opens up to count lanes beside first, and runs each in a goroutine of group. A lane
// that cannot be made is simply missing: the provider notices.
func (r *laneRegistry) open(ctx context.Context, group *laneGroup, owner laneOwner, first network.Conn, token uint64, transport string, count int) {
	to := first.RemotePeer()
	for i := 0; i < count && r.reserve(to); i++ {
		started := group.start(func() {
			defer r.release(to)
			dialing, cancel := context.WithTimeout(ctx, laneTimeout)
			defer cancel()
			l, err := r.connector.OpenLane(dialing, first, transport)
			if err != nil {
				return
			}
			defer l.Close()
			if _, err := wire.Patient(l).Write(binary.LittleEndian.AppendUint64(nil, token)); err == nil {
				owner.runLane(l)
			}
		})
		if !started {
			r.release(to)
			return
		}
	}
}

// laneGroup lets a stream wait for all the work on its lanes. The zero value is ready.
type laneGroup struct {
	mu      sync.Mutex
	closed  bool
	running sync.WaitGroup
}

// join counts the caller as work until it calls leave. It reports false once wait has begun.
func (g *laneGroup) join() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.closed {
		g.running.Add(1)
	}
	return !g.closed
}

func (g *laneGroup) leave() { g.running.Done() }

// start runs work in a goroutine, unless wait has begun.
func (g *laneGroup) start(work func()) bool {
	if !g.join() {
		return false
	}
	go func() {
		defer g.leave()
		work()
	}()
	return true
}

func (g *laneGroup) wait() {
	g.mu.Lock()
	g.closed = true
	g.mu.Unlock()
	g.running.Wait()
}
