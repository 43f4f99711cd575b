package doors

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/aqueduct"
)

// askAqueduct connects to a door and sends it one request. The connection ends with ctx.
func askAqueduct(ctx context.Context, to remote, q aqueductRequest, attach ...aqueduct.End) (*aqueduct.Conn, error) {
	c, entry, err := aqueduct.Dial(ctx, to.address, aqueduct.Config{
		TLS: to.tlsConfig(), Headers: aqueduct.Headers{{Key: aqueductTokenKey, Value: to.token}},
	})
	if err != nil {
		return nil, err
	}
	var headers aqueduct.Headers
	if _, err = aqueductSend(ctx, entry, q, attach...); err == nil {
		headers, err = c.PeerHeaders(ctx)
	}
	if err == nil && headers.Get(aqueductServiceKey) != aqueductService {
		err = errors.New("this Aqueduct server is not a tswap door")
	}
	if err != nil {
		_ = c.Close()
		return nil, err
	}
	stop := context.AfterFunc(ctx, func() { _ = c.Close() })
	context.AfterFunc(c.Context(), func() { stop() })
	return c, nil
}

// nextAqueductReply returns a reply and the channel that it carries, if any. A reply
// that holds an error is returned as one, and io.EOF follows the last.
func nextAqueductReply(ctx context.Context, replies *aqueduct.Receiver) (reply aqueductReply, _ *aqueduct.Receiver, _ error) {
	m, err := replies.Recv(ctx)
	if err != nil {
		return reply, nil, err
	}
	defer m.Release()
	if err := json.Unmarshal(m.Payload, &reply); err != nil {
		return reply, nil, fmt.Errorf("read the door's reply: %w", err)
	}
	if reply.Error != "" {
		return reply, nil, errors.New(reply.Error)
	}
	return reply, m.Receiver(0), nil
}

var errAqueductReply = errors.New("the door's reply is not the one that was due")

func aqueductPull(ctx context.Context, from remote, o order) (m node.Manifest, _ io.ReadCloser, _ error) {
	replies := aqueduct.NewReceiver()
	c, err := askAqueduct(ctx, from, aqueductRequest{Op: "pull", Ref: o.Ref, Tensors: o.Tensors}, replies)
	if err != nil {
		return m, nil, err
	}
	reply, channel, err := nextAqueductReply(ctx, replies)
	if errors.Is(err, io.EOF) || err == nil && channel == nil {
		err = errAqueductReply
	}
	if err == nil {
		err = aqueductDecode(&aqueductBytes{ctx: ctx, from: channel}, reply.Manifest, &m)
		channel.Close()
	}
	if err != nil {
		_ = c.Close()
		return m, nil, err
	}
	return m, &aqueductParts{Closer: c, ctx: ctx, replies: replies, due: m.Parts}, nil
}

// aqueductParts reads a pull's channels, one after another.
type aqueductParts struct {
	io.Closer
	ctx     context.Context
	replies *aqueduct.Receiver
	due     []node.Part
	part    *aqueductBytes
	left    int64 // of part
}

func (p *aqueductParts) Read(b []byte) (int, error) {
	for {
		if p.part == nil {
			if err := p.advance(); err != nil {
				return 0, err
			}
		}
		n, err := p.part.Read(b)
		switch p.left -= int64(n); {
		case p.left < 0 || p.left > 0 && errors.Is(err, io.EOF):
			return 0, errors.New("the door sent a part of the wrong size")
		case errors.Is(err, io.EOF):
			p.part = nil
		case errors.Is(err, aqueduct.ErrCancelled):
			// The next reply says why.
			if _, _, why := nextAqueductReply(p.ctx, p.replies); why != nil && !errors.Is(why, io.EOF) {
				return 0, why
			}
			return 0, err
		default:
			return n, err
		}
	}
}

func (p *aqueductParts) advance() error {
	reply, channel, err := nextAqueductReply(p.ctx, p.replies)
	switch {
	case errors.Is(err, io.EOF) && len(p.due) > 0:
		return io.ErrUnexpectedEOF
	case err != nil:
		return err
	case channel == nil || reply.Part == nil || len(p.due) == 0 || reply.Part.Entry != p.due[0].Entry || reply.Part.Offset != p.due[0].Offset:
		return errAqueductReply
	}
	p.part, p.left, p.due = &aqueductBytes{ctx: p.ctx, from: channel}, p.due[0].Size, p.due[1:]
	return nil
}

func aqueductCarry(ctx context.Context, to remote, what consignment, stream io.Reader) (node.Added, error) {
	text, err := json.Marshal(what)
	if err != nil {
		return node.Added{}, err
	}
	result, content := aqueduct.NewOneshotReceiver(), aqueduct.NewSender(aqueduct.Ordered)
	c, err := askAqueduct(ctx, to, aqueductRequest{Op: "push", Consignment: int64(len(text))}, result, content)
	if err != nil {
		return node.Added{}, err
	}
	defer c.Close()
	stream = io.MultiReader(bytes.NewReader(text), stream)
	for buffer := make([]byte, aqueductPiece); err == nil; {
		var n int
		if n, err = io.ReadAtLeast(stream, buffer, 1); err == nil {
			_, err = content.Send(ctx, buffer[:n])
		}
	}
	// If the door has closed the channel, its reply says why.
	if !errors.Is(err, io.EOF) && !errors.Is(err, aqueduct.ErrClosed) {
		return node.Added{}, err
	}
	content.Finish()
	reply, _, err := nextAqueductReply(ctx, result)
	if err != nil || reply.Added == nil {
		return node.Added{}, cmp.Or(err, errAqueductReply)
	}
	return *reply.Added, nil
}
