package tensorswap

import (
	"sync"
	"time"

	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/tensorswap/internal/message"
)

// Blocks are acknowledged once this many bytes or blocks have come, or after this delay.
// All are well below the watermarks. Each acknowledgement wakes both ends.
const (
	ackBytes  = 2 << 20
	ackBlocks = 24
	// ackBlocksBySize replaces ackBlocks where the provider weighs blocks by their size.
	ackBlocksBySize = 256
	ackDelay        = 5 * time.Millisecond
)

// inflow is what comes to a requester on one connection: the stream's own, or a lane.
type inflow struct {
	link      *link
	transport string
	head      []byte // the reader's, to measure a frame in
	// wake tells the connection's writer that there is something to write.
	wake chan struct{}

	mu              sync.Mutex
	received, acked message.Progress
	ackTimer        *time.Timer
}

func newInflow(l *link, transport string) *inflow {
	in := &inflow{link: l, transport: transport, wake: make(chan struct{}, 1)}
	in.ackTimer = time.AfterFunc(0, in.signal) // fires at once, for whatever is to be sent first
	return in
}

func (in *inflow) signal() {
	select {
	case in.wake <- struct{}{}:
	default:
	}
}

// take handles a message that carries a block or a piece of one, and reports whether m is such.
func (in *inflow) take(m message.Message) (taken bool, err error) {
	var (
		block wire.Block
		data  []byte
	)
	switch m := m.(type) {
	case *message.Block:
		data = m.Data
		block = wire.Block{CID: m.CID, Data: data, Size: len(data)}
	case *message.EncodedBlock:
		data = m.Data
		block = wire.Block{CID: m.CID, Data: data, Size: int(m.Size), Encoding: m.Encoding, Base: m.Base}
	case *message.Piece:
		data = m.Data
	default:
		return false, nil
	}
	l := in.link
	in.head = message.AppendHead(in.head[:0], m)
	block.WireSize = len(in.head) + len(data)
	l.carried(in.transport, block.WireSize)
	size, whole := block.Size, true
	if piece, ok := m.(*message.Piece); ok {
		size = len(data)
		block, whole, err = l.pieces.Add(piece, block.WireSize, int(l.connections.Load()))
		if err != nil {
			return true, err
		}
	}
	if whole {
		l.w.cfg.Receiver.Block(l.peer, block)
	}
	in.count(size)
	return true, nil
}

// count arranges to acknowledge a block or a piece.
func (in *inflow) count(size int) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.received.Blocks++
	in.received.Bytes += uint64(size)
	most := uint64(ackBlocks)
	if in.link.has(featureBySize) {
		most = ackBlocksBySize
	}
	switch owed := in.received.Blocks - in.acked.Blocks; {
	case owed >= most || in.received.Bytes-in.acked.Bytes >= ackBytes:
		in.signal()
	case owed == 1:
		in.ackTimer.Reset(ackDelay)
	}
}

// appendProgress adds a Progress to frames if anything has come since the last.
func (in *inflow) appendProgress(frames []byte) []byte {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.received == in.acked {
		return frames
	}
	in.acked = in.received
	return message.Append(frames, &in.acked)
}
