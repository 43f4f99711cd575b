package tensorswap

import (
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/tensorswap/internal/message"
)

// farthestDeadline keeps a peer's count of milliseconds from overflowing.
const farthestDeadline = 365 * 24 * time.Hour

func millisUntil(t, now time.Time) uint64 { return uint64(max(t.Sub(now).Milliseconds(), 0)) }

func deadlineIn(millis uint64, now time.Time) time.Time {
	if millis == 0 {
		return now.Add(-1) // already past
	}
	return now.Add(time.Duration(min(millis, uint64(farthestDeadline.Milliseconds()))) * time.Millisecond)
}

func toMetadata(t *wire.Tensor, now time.Time) *message.TensorMetadata {
	m := &message.TensorMetadata{
		TensorID:     t.ID,
		DType:        t.DType,
		TotalSize:    uint64(t.Size),
		PriorityHint: new(t.Urgency.Priority),
		Dependencies: t.After,
	}
	if !t.Urgency.Deadline.IsZero() {
		m.Deadline = new(millisUntil(t.Urgency.Deadline, now))
	}
	for _, n := range t.Shape {
		m.Shape = append(m.Shape, uint64(n))
	}
	for _, c := range t.Chunks {
		m.Chunks = append(m.Chunks, message.ChunkInfo{CID: c.CID, Offset: uint64(c.Offset), Size: uint64(c.Size), Received: c.Received})
	}
	return m
}

// fromMetadata keeps what a provider schedules by.
func fromMetadata(m *message.TensorMetadata, now time.Time) *wire.Tensor {
	t := &wire.Tensor{ID: m.TensorID, After: m.Dependencies}
	if m.PriorityHint != nil {
		t.Urgency.Priority = *m.PriorityHint
	}
	if m.Deadline != nil {
		t.Urgency.Deadline = deadlineIn(*m.Deadline, now)
	}
	for _, c := range m.Chunks {
		t.Chunks = append(t.Chunks, wire.Chunk{CID: c.CID, Received: c.Received})
	}
	return t
}

// toNews reads a provider's swarm message. It leaves out IDs and addresses
// that do not parse, which may only be newer than this program.
func toNews(m message.Message) (wire.News, bool) {
	switch m := m.(type) {
	case *message.Join:
		return wire.News{Root: m.Root, Fetching: &m.Fetching}, true
	case *message.Availability:
		return wire.News{Root: m.Root, Have: m.Have, Claimed: m.Claimed}, true
	case *message.PeerExchange:
		n := wire.News{Root: m.Root}
		for _, p := range m.Peers {
			id, err := peer.IDFromBytes(p.ID)
			if err != nil {
				continue
			}
			info := peer.AddrInfo{ID: id}
			for _, raw := range p.Addrs {
				if addr, err := ma.NewMultiaddrBytes(raw); err == nil {
					info.Addrs = append(info.Addrs, addr)
				}
			}
			n.Peers = append(n.Peers, info)
		}
		return n, true
	}
	return wire.News{}, false
}

func appendNews(frames []byte, n *wire.News) []byte {
	if n.Fetching != nil {
		frames = message.Append(frames, &message.Join{Root: n.Root, Fetching: *n.Fetching})
	}
	if len(n.Peers) > 0 {
		m := &message.PeerExchange{Root: n.Root}
		for _, info := range n.Peers {
			p := message.Peer{ID: []byte(info.ID)}
			for _, addr := range info.Addrs {
				if raw := addr.Bytes(); len(raw) <= message.MaxAddrSize && len(p.Addrs) < message.MaxAddrs {
					p.Addrs = append(p.Addrs, raw)
				}
			}
			m.Peers = append(m.Peers, p)
		}
		frames = message.Append(frames, m)
	}
	if len(n.Have)+len(n.Claimed) > 0 {
		frames = message.Append(frames, &message.Availability{Root: n.Root, Have: n.Have, Claimed: n.Claimed})
	}
	return frames
}
