// Package aqueduct is the Aqueduct door: its server, and the client that push and pull
// use. The protocol itself is the imported stream/aqueduct.
//
// A pull sends each tensor on a channel of its own, which the client may close without
// harming the others. The node fetches only a little further than the client has read.
// docs/reference/aqueduct.md lists the headers and messages.
package aqueduct

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/endpoint"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/token"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/aqueduct"
)

const (
	// The client sends its token in one header. The server answers with another, which
	// says that it is a tswap door, and of which version.
	tokenHeader    = "token-604b30"
	serviceHeader  = "tswap-604b30"
	serviceVersion = "1"

	// maxPayload is the most bytes of content that this end puts in a message.
	maxPayload = 1 << 20
	// maxRequests is how many a connection has served at once. The rest wait.
	maxRequests = 4
	// maxTransfers is how many the whole door serves at once. The rest are refused.
	maxTransfers = 32
)

type server struct {
	node      *node.Node
	tokens    *token.Store
	transfers chan struct{} // holds a value for each transfer that is running
}

// Serve runs the door on l until what it returns is closed.
func Serve(l *endpoint.Listener, n *node.Node, tokens *token.Store) (io.Closer, error) {
	s := server{node: n, tokens: tokens, transfers: make(chan struct{}, maxTransfers)}
	return aqueduct.Serve(l.UDP, aqueduct.ServerConfig{TLS: l.TLS, Greet: s.greet, Handle: s.handle})
}

// greet checks a new connection's token, and returns the server's headers.
func (s server) greet(h aqueduct.Headers) (aqueduct.Headers, error) {
	ctx, done := context.WithCancel(context.Background())
	defer done()
	_, _, err := s.tokens.Authorize(ctx, h.Get(tokenHeader), token.Read)
	return aqueduct.Headers{{Key: serviceHeader, Value: serviceVersion}}, err
}

// handle serves a connection until its client closes it or its token is revoked.
func (s server) handle(c *aqueduct.Conn, entry *aqueduct.Receiver) {
	headers, _ := c.PeerHeaders(c.Context())
	secret := headers.Get(tokenHeader)
	granted, _, err := s.tokens.Authorize(c.Context(), secret, token.Read)
	if err != nil {
		_ = c.CloseWithError(aqueduct.Refused, err.Error())
		return
	}
	var workers sync.WaitGroup
	defer workers.Wait()
	for range maxRequests {
		workers.Go(func() {
			for {
				m, err := entry.Recv(c.Context())
				if err != nil {
					return
				}
				s.answer(c.Context(), secret, m)
			}
		})
	}
	<-granted.Done()
	_ = c.CloseWithError(aqueduct.Refused, context.Cause(granted).Error())
}

// answer serves one request, and sends any error as its last reply.
func (s server) answer(conn context.Context, secret string, m *aqueduct.Message) {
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
		s.node.Logger().Debug("an Aqueduct request failed", "error", err)
		if _, err := sendJSON(ctx, replies, reply{Error: err.Error()}); err != nil {
			replies.Cancel()
		}
	}
	replies.Finish()
}

func (s server) perform(ctx context.Context, secret string, m *aqueduct.Message, replies *aqueduct.Sender) error {
	var q request
	if err := json.Unmarshal(m.Payload, &q); err != nil {
		return fmt.Errorf("read the request: %w", err)
	}
	scope, known := map[string]token.Scope{"pull": token.Read, "push": token.Write}[q.Op]
	if !known {
		return fmt.Errorf("unknown op %.40q; the ops are pull and push", q.Op)
	}
	ctx, _, err := s.tokens.Authorize(ctx, secret, scope)
	if err != nil {
		return err
	}
	select {
	case s.transfers <- struct{}{}:
		defer func() { <-s.transfers }()
	default:
		return fmt.Errorf("the door has %d transfers already; try again later", maxTransfers)
	}
	if scope == token.Read {
		return s.pull(ctx, transfer.Request{Ref: q.Ref, Tensors: q.Tensors, Split: true}, replies, m.Sender(1))
	}
	return s.push(ctx, q.HeaderSize, replies, m.Receiver(1))
}

func (s server) push(ctx context.Context, size int64, replies *aqueduct.Sender, from *aqueduct.Receiver) error {
	if from == nil {
		return errors.New("a push's second attachment must bring its bytes")
	}
	defer from.Close()
	stream := &channelReader{ctx: ctx, from: from}
	var header transfer.Header
	if err := readJSON(stream, size, &header); err != nil {
		return fmt.Errorf("read the consignment: %w", err)
	}
	added, err := transfer.Accept(ctx, s.node, header, stream)
	if err == nil {
		_, err = sendJSON(ctx, replies, reply{Added: &added})
	}
	return err
}
