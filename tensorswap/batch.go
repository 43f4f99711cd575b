package tensorswap

import (
	"io"

	"github.com/tensorswap/tswap/tensorswap/internal/message"
)

const (
	// batchSize is how many bytes of short frames are gathered into one write.
	batchSize = 240 << 10
	// A block that is not shorter than this is written from its own buffer.
	shortBlock = 64 << 10
)

// batch gathers short frames for one connection.
type batch struct {
	// send writes frames and then data, with nothing between them.
	send   func(frames, data []byte) error
	frames []byte
}

func writeBoth(w io.Writer) func(frames, data []byte) error {
	return func(frames, data []byte) error {
		if _, err := w.Write(frames); err != nil {
			return err
		}
		_, err := w.Write(data)
		return err
	}
}

// add adds a message, and data if it carries a block or a piece. It does not keep data.
func (b *batch) add(m message.Message, data []byte) error {
	b.frames = message.AppendHead(b.frames, m)
	if len(data) >= shortBlock {
		return b.write(data)
	}
	b.frames = append(b.frames, data...)
	return b.flushIfFull()
}

func (b *batch) flushIfFull() error {
	if len(b.frames) >= batchSize {
		return b.write(nil)
	}
	return nil
}

func (b *batch) empty() bool { return len(b.frames) == 0 }

func (b *batch) flush() error {
	if b.empty() {
		return nil
	}
	return b.write(nil)
}

func (b *batch) write(data []byte) error {
	err := b.send(b.frames, data)
	b.frames = b.frames[:0]
	return err
}
