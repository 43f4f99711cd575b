package wire

import (
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
)

// MaxInlineGradient is the most data that a gradient's own message carries.
const MaxInlineGradient = 4<<20 - 8<<10

// Gradient is one tensor's gradient from one training step.
type Gradient struct {
	// Round holds no slash.
	Round string `json:"round"`
	Name  string `json:"name"`
	// Count is how many gradients the sender has for the round.
	Count int     `json:"count"`
	DType string  `json:"dtype"`
	Shape []int64 `json:"shape"`
	// Checksum is the 64-bit FNV-1a hash of the data.
	Checksum     uint64    `json:"checksum"`
	LearningRate float64   `json:"learning_rate"`
	BatchSize    uint64    `json:"batch_size"`
	Time         time.Time `json:"time"`

	// The data is Data or, if Content is defined, the UnixFS file of that CID.
	Data    []byte  `json:"-"`
	Content cid.Cid `json:"-"`
}

// Inbox takes gradients whose signature has been checked.
type Inbox interface {
	// Put stores g durably, and reports false if it held g already. The error's
	// text goes to the sender.
	Put(from peer.ID, g *Gradient) (fresh bool, err error)
}
