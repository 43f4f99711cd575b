// Package tensorswap speaks TensorSwap, the wire between tswap nodes. It
// implements the 1.0 draft; docs/reference/tensorswap.md describes it as built.
//
// A requester opens one stream to a provider. Wants go up it and blocks come down it, in
// the order that the provider's queue gives them out. The package owns those streams,
// with their flow control and compression, and signs and checks gradients. Package node
// joins it to an exchange and a provider, and is the way to use it.
package tensorswap

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/tensorswap/internal/message"
)

// Protocol is TensorSwap's libp2p protocol ID.
const Protocol protocol.ID = "/ipfs/tensorswap/1.0.0"

// Compression says when blocks travel compressed. It is lossless, and has no
// effect on CIDs. If either side says CompressOff, that holds.
type Compression string

// The settings. The zero value means CompressAuto.
const (
	CompressAuto Compression = "auto" // when the link is slower than the codec
	CompressOn   Compression = "on"
	CompressOff  Compression = "off"
)

// ParseCompression returns the setting of that name.
func ParseCompression(name string) (Compression, error) {
	switch c := Compression(name); c {
	case CompressAuto, CompressOn, CompressOff:
		return c, nil
	}
	return "", fmt.Errorf("unknown compression %q; choose auto, on or off", name)
}

// The bits of Hello. An extension is used only once both sides have set its bit.
const (
	featureBySize     = 1 << iota // watermarks weigh blocks by size
	featureDeadlines              // Deadlines
	featureSwarm                  // Join, Leave, Availability and PeerExchange
	featureCompressed             // EncodedBlock without a base
	featureDelta                  // Bases, and EncodedBlock with a base
	featureThrottled              // Throttled
	featureInsist                 // not an extension: the sender wants compression on any link
	featureGradients              // Seal and Receipt
)

// Config sets up a Wire.
//
// Deprecated: Use node.Config. Config keeps working.
type Config struct {
	Server   wire.Server
	Receiver wire.Receiver
	// Inbox takes gradients. Nil refuses them all.
	Inbox       wire.Inbox
	Compression Compression
	// Limited says that the Server has an upload limit, so that even loopback is slow.
	Limited bool
	Log     *slog.Logger
}

// Wire is TensorSwap on one host.
//
// Deprecated: Use node.Node, which speaks TensorSwap. Wire keeps working.
type Wire struct {
	host     host.Host
	cfg      Config
	features uint64
	policy   compressionPolicy
	streams  wire.Streams
}

// New starts to answer TensorSwap on h.
//
// Deprecated: Use node.New. New keeps working.
func New(h host.Host, cfg Config) *Wire {
	w := &Wire{host: h, cfg: cfg}
	w.features = featureBySize | featureDeadlines | featureSwarm | featureDelta | featureThrottled | featureGradients
	if cfg.Compression != CompressOff {
		w.features |= featureCompressed
	}
	if cfg.Compression == CompressOn {
		w.features |= featureInsist
	}
	h.SetStreamHandler(Protocol, func(s network.Stream) {
		w.streams.Own(s, func() { w.serve(s) })
	})
	return w
}

// Close resets every stream and waits for their goroutines.
func (w *Wire) Close() {
	w.host.RemoveStreamHandler(Protocol)
	w.streams.Close()
}

// runDuplex runs a stream's reader and writer, stops both when either ends, and
// returns the error that came first.
func runDuplex(read, write func() error, stop func()) error {
	var (
		once  sync.Once
		first error
		wg    sync.WaitGroup
	)
	for _, half := range []func() error{read, write} {
		wg.Go(func() {
			err := half()
			once.Do(func() {
				first = err
				stop()
			})
		})
	}
	wg.Wait()
	if errors.Is(first, message.ErrInvalid) {
		return fmt.Errorf("%w: %w", wire.ErrInvalid, first)
	}
	return first
}
