package session

import (
	"context"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
)

// State is where a session is in its life.
type State string

// The states. A session moves between the first two, and ends in one of the rest.
const (
	Active    State = "active"
	Paused    State = "paused"
	Completed State = "completed"
	Cancelled State = "cancelled"
	Failed    State = "failed"
)

func (s State) over() bool { return s != Active && s != Paused }

// Stats counts a session's blocks.
type Stats struct {
	// TotalBlocks is how many have been wanted so far; it grows as the DAG unfolds.
	TotalBlocks    int `json:"total_blocks"`
	BlocksReceived int `json:"blocks_received"`
	// BlocksReused is how many the node had already.
	BlocksReused int `json:"blocks_reused"`
	// BlocksFailed counts each time that a peer failed one. Most arrive on a retry.
	BlocksFailed  int   `json:"blocks_failed"`
	BytesReceived int64 `json:"bytes_received"`
	BytesReused   int64 `json:"bytes_reused"`
	// WireBytes is what the blocks took on the wire: encoded, framed, and with
	// duplicates, but without the transport's own overhead.
	WireBytes      int64     `json:"wire_bytes"`
	DuplicateBytes int64     `json:"duplicate_bytes"`
	Started        time.Time `json:"started"`
	Ended          time.Time `json:"ended,omitzero"`
	// AvgBlockTime is the mean time from asking for a block to having it.
	AvgBlockTime time.Duration `json:"avg_block_time_ns"`
}

// Source is a peer that has given a session blocks.
type Source struct {
	ID       string `json:"id"`
	Protocol string `json:"protocol"`
	Bytes    int64  `json:"bytes"`
	// Throttled is the rate, in bytes a second, to which the peer has said that it
	// holds this node, or else 0.
	Throttled int64 `json:"throttled,omitempty"`

	id peer.ID
}

// Info describes a session at one instant.
type Info struct {
	ID    uint64 `json:"id"`
	Label string `json:"label"`
	Root  string `json:"root"`
	State State  `json:"state"`
	Error string `json:"error,omitempty"`
	// Done and Total are bytes of content. Total is 0 until known, and may be an
	// estimate at first.
	Done  int64 `json:"done"`
	Total int64 `json:"total"`
	// Connected is how many of its peers the session has a link to.
	Connected int      `json:"connected"`
	Sources   []Source `json:"sources"`
	Stats
}

// Info returns the session's present state.
func (s *Session) Info() Info { return query(s.x, s.info) }

func (s *Session) info() Info {
	info := Info{
		ID: s.id, Label: s.opts.Label, Root: s.opts.Root.String(), State: s.state, Error: s.failure,
		Done: s.done.Load(), Total: s.total.Load(), Stats: s.stats, Sources: []Source{},
	}
	info.AvgBlockTime = s.blockTime / time.Duration(max(s.stats.BlocksReceived, 1))
	for _, m := range s.members {
		if m.r.link != nil {
			info.Connected++
		}
	}
	for _, source := range s.sources {
		info.Sources = append(info.Sources, *source)
	}
	return info
}

// Sessions lists the last few sessions that ended, then those that run.
func (x *Exchange) Sessions() []Info {
	return query(x, func() (all []Info) {
		for _, s := range slices.Concat(x.ended, x.sessions) {
			all = append(all, s.info())
		}
		return all
	})
}

// EventKind says what an Event is.
type EventKind string

// The kinds of event.
const (
	Started          EventKind = "started"        // CID is the root
	BlockReceived    EventKind = "block_received" // with CID and Size
	BlockFailed      EventKind = "block_failed"   // with CID and Error
	Progress         EventKind = "progress"       // with Stats, once a second
	SessionCompleted EventKind = "completed"      // with Stats
	SessionCancelled EventKind = "cancelled"      // with Stats
	SessionFailed    EventKind = "failed"         // with Stats and Error
)

// Event is something that happened in a session.
type Event struct {
	Kind    EventKind `json:"kind"`
	Session uint64    `json:"session"`
	CID     cid.Cid   `json:"cid,omitzero"`
	Size    int       `json:"size,omitempty"`
	Error   string    `json:"error,omitempty"`
	Stats   *Stats    `json:"stats,omitempty"`
}

// watchBuffer is how far a watcher may fall behind. Events of single blocks may
// fill only half of it, so that they never crowd out a session's end.
const watchBuffer = 8192

// Watch returns the events of all sessions, until ctx or the exchange ends. A
// reader that falls far behind loses events: it never slows a transfer.
func (x *Exchange) Watch(ctx context.Context) <-chan Event {
	events := make(chan Event, watchBuffer)
	x.call(func() { x.watchers[events] = struct{}{} })
	go func() {
		defer close(events)
		select {
		case <-ctx.Done():
		case <-x.ctx.Done():
		}
		removed := x.call(func() { delete(x.watchers, events) })
		if !removed {
			x.running.Wait() // until then the loop may send on events
		}
	}()
	return events
}

func (x *Exchange) emit(e Event) {
	room := watchBuffer
	if e.Kind == BlockReceived || e.Kind == BlockFailed {
		room /= 2
	}
	for events := range x.watchers {
		if len(events) < room {
			events <- e
		}
	}
}

func (x *Exchange) emitStats(kind EventKind, s *Session) {
	x.emit(Event{Kind: kind, Session: s.id, Error: s.failure, Stats: new(s.info().Stats)})
}
