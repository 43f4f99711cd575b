package aqueduct

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/endpoint"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/aqueduct"
)

// ask connects to a door and sends it one request. The connection ends with ctx.
func ask(ctx context.Context, to endpoint.Remote, q request, attach ...aqueduct.End) (*aqueduct.Conn, error) {
	c, entry, err := aqueduct.Dial(ctx, to.Address, aqueduct.Config{
		TLS: to.TLSConfig(), Headers: aqueduct.Headers{{Key: tokenHeader, Value: to.Token}},
	})
	if err != nil {
		return nil, err
	}
	var headers aqueduct.Headers
	_, err = sendJSON(ctx, entry, q, attach...)
	if err == nil {
		headers, err = c.PeerHeaders(ctx)
	}
	if err == nil && headers.Get(serviceHeader) != serviceVersion {
		err = errors.New("this Aqueduct server is not a tswap door")
	}
	if err != nil {
		_ = c.Close()
		return nil, err
	}
	stop := context.AfterFunc(ctx, func() { _ = c.Close() })
	context.AfterFunc(c.Context(), func() { stop() })
	go reportTraffic(ctx, c)
	return c, nil
}

// reportTraffic counts c's traffic as the transfer's progress, until c ends. On a slow link
// one message may take longer than the timeout.
func reportTraffic(ctx context.Context, c *aqueduct.Conn) {
	const (
		interval = 500 * time.Millisecond
		// chatter is more than keep-alives, and probes of a peer that has gone, take in that time.
		chatter = 4 << 10
	)
	for {
		before := c.BytesMoved()
		select {
		case <-time.After(interval):
		case <-c.Context().Done():
			return
		}
		if c.BytesMoved()-before > chatter {
			transfer.Moved(ctx)
		}
	}
}

// nextReply returns a reply and the channel that it carries, if any. A reply
// that holds an error is returned as one, and io.EOF follows the last.
func nextReply(ctx context.Context, replies *aqueduct.Receiver) (r reply, _ *aqueduct.Receiver, _ error) {
	m, err := replies.Recv(ctx)
	if err != nil {
		return r, nil, err
	}
	defer m.Release()
	if err := json.Unmarshal(m.Payload, &r); err != nil {
		return r, nil, fmt.Errorf("read the door's reply: %w", err)
	}
	if r.Error != "" {
		return r, nil, errors.New(r.Error)
	}
	return r, m.Receiver(0), nil
}

var errUnexpectedReply = errors.New("the door's reply is not the one that was due")

// Pull is a transfer.PullFunc.
func Pull(ctx context.Context, from endpoint.Remote, o transfer.Request) (m node.Manifest, _ io.ReadCloser, _ error) {
	replies := aqueduct.NewReceiver()
	c, err := ask(ctx, from, request{Op: "pull", Ref: o.Ref, Tensors: o.Tensors}, replies)
	if err != nil {
		return m, nil, err
	}
	r, channel, err := nextReply(ctx, replies)
	if errors.Is(err, io.EOF) || err == nil && channel == nil {
		err = errUnexpectedReply
	}
	if err == nil {
		err = readJSON(&channelReader{ctx: ctx, from: channel}, r.Manifest, &m)
		channel.Close()
	}
	if err != nil {
		_ = c.Close()
		return m, nil, err
	}
	return m, &partsReader{Closer: c, ctx: ctx, replies: replies, due: m.Parts}, nil
}

// partsReader reads a pull's channels, one after another, as one stream.
type partsReader struct {
	io.Closer
	ctx     context.Context
	replies *aqueduct.Receiver
	due     []node.Part // the parts whose channels are still to come
	part    *channelReader
	left    int64 // bytes of part
}

func (p *partsReader) Read(b []byte) (int, error) {
	for {
		if p.part == nil {
			if err := p.advance(); err != nil {
				return 0, err
			}
		}
		n, err := p.part.Read(b)
		p.left -= int64(n)
		switch {
		case p.left < 0 || p.left > 0 && errors.Is(err, io.EOF):
			return 0, errors.New("the door sent a part of the wrong size")
		case errors.Is(err, io.EOF):
			p.part = nil
		case errors.Is(err, aqueduct.ErrCancelled):
			// The next reply says why.
			if _, _, why := nextReply(p.ctx, p.replies); why != nil && !errors.Is(why, io.EOF) {
				return 0, why
			}
			return 0, err
		default:
			return n, err
		}
	}
}

// advance takes the next part's channel, and checks that it is the part that is due.
func (p *partsReader) advance() error {
	r, channel, err := nextReply(p.ctx, p.replies)
	switch {
	case errors.Is(err, io.EOF) && len(p.due) > 0:
		return io.ErrUnexpectedEOF
	case err != nil:
		return err
	case channel == nil || r.Part == nil || len(p.due) == 0 || r.Part.Entry != p.due[0].Entry || r.Part.Offset != p.due[0].Offset:
		return errUnexpectedReply
	}
	p.part = &channelReader{ctx: p.ctx, from: channel}
	p.left = p.due[0].Size
	p.due = p.due[1:]
	return nil
}

// Push is a transfer.PushFunc.
func Push(ctx context.Context, to endpoint.Remote, header transfer.Header, stream io.Reader) (node.Added, error) {
	text, err := json.Marshal(header)
	if err != nil {
		return node.Added{}, err
	}
	result := aqueduct.NewOneshotReceiver()
	content := aqueduct.NewSender(aqueduct.Ordered)
	c, err := ask(ctx, to, request{Op: "push", HeaderSize: int64(len(text))}, result, content)
	if err != nil {
		return node.Added{}, err
	}
	defer c.Close()
	stream = io.MultiReader(bytes.NewReader(text), stream)
	buffer := make([]byte, maxPayload)
	for err == nil {
		var n int
		n, err = io.ReadAtLeast(stream, buffer, 1)
		if err == nil {
			_, err = content.Send(ctx, buffer[:n])
		}
	}
	// If the door has closed the channel, its reply says why.
	if !errors.Is(err, io.EOF) && !errors.Is(err, aqueduct.ErrClosed) {
		return node.Added{}, err
	}
	content.Finish()
	r, _, err := nextReply(ctx, result)
	if err != nil || r.Added == nil {
		return node.Added{}, cmp.Or(err, errUnexpectedReply)
	}
	return *r.Added, nil
}
