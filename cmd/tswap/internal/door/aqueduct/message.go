package aqueduct

import (
	"context"
	"encoding/json"
	"fmt"
	"io"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/aqueduct"
)

// request is a message on the entrypoint channel. Its first attachment is the channel
// for replies. Its second is the channel for a pull's progress, or for a push's bytes.
type request struct {
	Op      string   `json:"op"`
	Ref     string   `json:"ref,omitempty"`
	Tensors []string `json:"tensors,omitempty"`
	// HeaderSize is the size of the transfer.Header, as JSON, that starts a push's bytes.
	// On the wire that header is called the consignment.
	HeaderSize int64 `json:"consignment,omitempty"`
}

// reply has one field set. Manifest is the manifest's size. A reply with Manifest or
// Part has a channel attached, which brings those bytes.
type reply struct {
	Manifest int64       `json:"manifest,omitempty"`
	Part     *node.Part  `json:"part,omitempty"`
	Added    *node.Added `json:"added,omitempty"`
	Error    string      `json:"error,omitempty"`
}

func sendJSON(ctx context.Context, to *aqueduct.Sender, v any, attach ...aqueduct.End) (*aqueduct.Receipt, error) {
	text, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	return to.Send(ctx, text, attach...)
}

// readJSON reads size bytes of JSON. It allocates as they arrive, and not for
// the size that the other end claims.
func readJSON(r io.Reader, size int64, into any) error {
	if size <= 0 || size > transfer.MaxManifest {
		return fmt.Errorf("its size is %d bytes, and must be 1 to %d", size, transfer.MaxManifest)
	}
	text, err := io.ReadAll(io.LimitReader(r, size))
	if err != nil {
		return err
	}
	return json.Unmarshal(text, into)
}

// channelReader reads a channel's payloads as one stream. It ends with io.EOF only
// if the channel finished.
type channelReader struct {
	ctx     context.Context
	from    *aqueduct.Receiver
	message *aqueduct.Message
}

func (b *channelReader) Read(p []byte) (n int, err error) {
	for b.message == nil || len(b.message.Payload) == 0 {
		if b.message != nil {
			b.message.Release()
		}
		if b.message, err = b.from.Recv(b.ctx); err != nil {
			return 0, err
		}
	}
	n = copy(p, b.message.Payload)
	b.message.Payload = b.message.Payload[n:]
	return n, nil
}
