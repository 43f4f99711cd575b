package doors

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/aqueduct"
)

// docs/aqueduct.md lists the door's headers and messages.
const (
	aqueductTokenKey   = "token-604b30"
	aqueductServiceKey = "tswap-604b30"
	aqueductService    = "1"

	// aqueductPiece is the most content that this end puts in a message.
	aqueductPiece = 1 << 20
	// aqueductRequests are served at once on a connection, and the rest wait.
	aqueductRequests = 4
	// aqueductTransfers are served at once by the door, and the rest are refused.
	aqueductTransfers = 32
)

func aqueductDoor() ferry {
	return ferry{protocol{name: "aqueduct", udp: true, serve: serveAqueduct, push: pushWith(aqueductCarry)}, aqueductPull}
}

// aqueductRequest is a message on the entrypoint channel. Its first attachment takes
// the replies. Its second takes a pull's progress, or brings a push's bytes.
type aqueductRequest struct {
	Op      string   `json:"op"`
	Ref     string   `json:"ref,omitempty"`
	Tensors []string `json:"tensors,omitempty"`
	// Consignment is the size of the JSON that comes before a push's content.
	Consignment int64 `json:"consignment,omitempty"`
}

// aqueductReply has one field set. With Manifest, a size, or with Part comes a
// channel of those bytes.
type aqueductReply struct {
	Manifest int64       `json:"manifest,omitempty"`
	Part     *node.Part  `json:"part,omitempty"`
	Added    *node.Added `json:"added,omitempty"`
	Error    string      `json:"error,omitempty"`
}

type aqueductServer struct {
	*Doors
	transfers chan struct{}
}

func serveAqueduct(p post) (io.Closer, error) {
	s := aqueductServer{p.Doors, make(chan struct{}, aqueductTransfers)}
	return aqueduct.Serve(p.packets, aqueduct.ServerConfig{TLS: p.tls, Greet: s.greet, Handle: s.handle})
}

func (s aqueductServer) greet(h aqueduct.Headers) (aqueduct.Headers, error) {
	ctx, done := context.WithCancel(context.Background())
	defer done()
	_, _, err := s.authorize(ctx, h.Get(aqueductTokenKey), Read)
	return aqueduct.Headers{{Key: aqueductServiceKey, Value: aqueductService}}, err
}

// handle serves a connection until its client closes it or its token is revoked.
func (s aqueductServer) handle(c *aqueduct.Conn, entry *aqueduct.Receiver) {
	headers, _ := c.PeerHeaders(c.Context())
	secret := headers.Get(aqueductTokenKey)
	granted, _, err := s.authorize(c.Context(), secret, Read)
	if err != nil {
		_ = c.CloseWithError(aqueduct.Refused, err.Error())
		return
	}
	var workers sync.WaitGroup
	defer workers.Wait()
	for range aqueductRequests {
		workers.Go(func() {
			for m, err := entry.Recv(c.Context()); err == nil; m, err = entry.Recv(c.Context()) {
				s.answer(c.Context(), secret, m)
			}
		})
	}
	<-granted.Done()
	_ = c.CloseWithError(aqueduct.Refused, context.Cause(granted).Error())
}

func (s aqueductServer) answer(conn context.Context, secret string, m *aqueduct.Message) {
	replies := m.Sender(0)
	if replies == nil {
		m.Release()
		return
	}
	ctx, cancel := context.WithCancel(conn)
	defer cancel()
	go func() {
		// The work ends when the client closes its channel of replies.
		_ = replies.Wait(ctx)
		cancel()
	}()
	err := s.perform(ctx, secret, m, replies)
	m.Release()
	if err != nil {
		s.log.Debug("an Aqueduct request failed", "error", err)
		if _, err := aqueductSend(ctx, replies, aqueductReply{Error: err.Error()}); err != nil {
			replies.Cancel()
		}
	}
	replies.Finish()
}

func (s aqueductServer) perform(ctx context.Context, secret string, m *aqueduct.Message, replies *aqueduct.Sender) error {
	var q aqueductRequest
	if err := json.Unmarshal(m.Payload, &q); err != nil {
		return fmt.Errorf("read the request: %w", err)
	}
	scope, known := map[string]Scope{"pull": Read, "push": Write}[q.Op]
	if !known {
		return fmt.Errorf("unknown op %.40q; the ops are pull and push", q.Op)
	}
	ctx, _, err := s.authorize(ctx, secret, scope)
	if err != nil {
		return err
	}
	select {
	case s.transfers <- struct{}{}:
		defer func() { <-s.transfers }()
	default:
		return fmt.Errorf("the door has %d transfers already; try again later", aqueductTransfers)
	}
	if scope == Read {
		return s.pull(ctx, order{Ref: q.Ref, Tensors: q.Tensors, Split: true}, replies, m.Sender(1))
	}
	return s.push(ctx, q.Consignment, replies, m.Receiver(1))
}

func (s aqueductServer) push(ctx context.Context, size int64, replies *aqueduct.Sender, from *aqueduct.Receiver) error {
	if from == nil {
		return errors.New("a push's second attachment must bring its bytes")
	}
	defer from.Close()
	stream := &aqueductBytes{ctx: ctx, from: from}
	var c consignment
	if err := aqueductDecode(stream, size, &c); err != nil {
		return fmt.Errorf("read the consignment: %w", err)
	}
	added, err := s.accept(ctx, c, stream)
	if err == nil {
		_, err = aqueductSend(ctx, replies, aqueductReply{Added: &added})
	}
	return err
}

func aqueductSend(ctx context.Context, to *aqueduct.Sender, v any, attach ...aqueduct.End) (*aqueduct.Receipt, error) {
	text, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	return to.Send(ctx, text, attach...)
}

// aqueductDecode reads size bytes of JSON, and holds only those that have come.
func aqueductDecode(r io.Reader, size int64, into any) error {
	if size <= 0 || size > maxManifest {
		return fmt.Errorf("its size is %d bytes, and must be 1 to %d", size, maxManifest)
	}
	text, err := io.ReadAll(io.LimitReader(r, size))
	if err != nil {
		return err
	}
	return json.Unmarshal(text, into)
}

// aqueductBytes reads a channel's payloads as one stream. It ends with io.EOF only
// if the channel finished.
type aqueductBytes struct {
	ctx     context.Context
	from    *aqueduct.Receiver
	message *aqueduct.Message
}

func (b *aqueductBytes) Read(p []byte) (n int, err error) {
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
