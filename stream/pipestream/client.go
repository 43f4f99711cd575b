package pipestream

import (
	"cmp"
	"context"
	"crypto/tls"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
)

// ClientConfig configures a Client.
type ClientConfig struct {
	// TLS may be nil, to verify the server against the system's authorities.
	TLS   *tls.Config
	Token string
	// Session names the session, with up to 128 letters, digits and any of -_.~.
	// If it is empty, the server picks a name.
	Session      string
	Capabilities Capabilities
	Heartbeat    Heartbeat
	// FirstID is the first document's entity ID: 1 if zero.
	FirstID uint32
	// AskFirst leaves out each payload that the server says it holds, at the cost of
	// a round trip. It needs Layer 2.
	AskFirst bool
	// Yielded is called when an entity yields, which is resumed when it returns nil.
	// An error gives the document up. If nil, the policy's RetryDelay is waited.
	Yielded func(ctx context.Context, h Header, stop Stop) error
}

// Client originates documents. Its methods are safe for concurrent use.
type Client struct {
	*control
	cfg     ClientConfig
	session string
	running sync.WaitGroup
	// leaves has a token for each entity in flight that has no children.
	leaves chan struct{}
	// flatTurn is held while a document is sent without Layer 1. Its children share the
	// root scope's window, where another document's could leave them no room.
	flatTurn chan struct{}

	mu        sync.Mutex
	spaces    map[uint16]*space
	lastScope uint16
	// waiting has whoever waits for an answer or a checkpoint, by its number.
	waiting     map[uint64]chan frame
	lastRequest uint64
}

// Dial connects to the server at HOST:PORT, and agrees on capabilities.
func Dial(ctx context.Context, address string, cfg ClientConfig) (*Client, error) {
	cfg.FirstID = cmp.Or(cfg.FirstID, 1)
	if !validID(cfg.FirstID) {
		return nil, errorf(EntityInvalid, "0x%X is not an entity's ID", cfg.FirstID)
	}
	conn, err := quic.DialAddr(ctx, address, withALPN(cfg.TLS), &quic.Config{
		HandshakeIdleTimeout: greetingTimeout, KeepAlivePeriod: 2 * time.Second, MaxIncomingStreams: -1, MaxIncomingUniStreams: -1,
	})
	if err != nil {
		return nil, fromQUIC(err)
	}
	stream, err := conn.OpenStream()
	if err != nil {
		closeConn(conn, errorf(ControlReset, "the control stream cannot be opened"))
		return nil, fromQUIC(err)
	}
	c := &Client{
		control: newControl(conn, stream, cfg.Heartbeat), cfg: cfg, session: cfg.Session,
		leaves: make(chan struct{}, maxLeaves), flatTurn: make(chan struct{}, 1),
		spaces: map[uint16]*space{0: newSpace(0, cfg.FirstID)}, waiting: map[uint64]chan frame{},
	}
	stop := context.AfterFunc(ctx, func() { c.close(errorf(NoError, "")) })
	err = c.greet()
	stop()
	if err != nil {
		c.close(err)
		c.running.Wait()
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	c.running.Go(func() { c.serve(c.handle) })
	if err := c.moveCursor(ctx); err != nil {
		_ = c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Client) greet() error {
	ours := c.cfg.Capabilities.offer()
	c.send(ours, note{typ: typeHello, token: []byte(c.cfg.Token), session: c.cfg.Session})
	c.running.Go(c.write) // only now, so that no heartbeat comes first
	if err := c.negotiate(ours); err != nil || !c.agreed.notes {
		return err
	}
	for {
		f, err := c.read()
		if err != nil {
			return err
		}
		if hello, ok := f.(note); ok && hello.typ == typeHello {
			c.session = hello.session
			return nil
		}
	}
}

// moveCursor takes the server's cursor to FirstID, in steps that are short enough
// to count as forward. The checkpoint keeps entities from overtaking them.
func (c *Client) moveCursor(ctx context.Context) error {
	if c.cfg.FirstID == 1 {
		return nil
	}
	for at := uint32(1); at != c.cfg.FirstID; {
		at += min(c.cfg.FirstID-at, widestWindow)
		c.send(statusFrame{entity: connectionLevel, cursor: at})
	}
	return c.Checkpoint(ctx, "")
}

// Session returns the session's ID.
func (c *Client) Session() string { return c.session }

// Capabilities returns what was agreed.
func (c *Client) Capabilities() Capabilities { return c.agreed.Capabilities }

// BytesSent counts what has left for the server, QUIC's own bytes included.
func (c *Client) BytesSent() int64 { return int64(c.conn.ConnectionStats().BytesSent) }

// Close closes the connection. Documents that are not resolved fail.
func (c *Client) Close() error {
	c.close(errorf(NoError, ""))
	c.running.Wait()
	return nil
}

// Checkpoint waits until every document that was begun before it is resolved. If
// that takes longer than the server allows, the server closes the connection.
func (c *Client) Checkpoint(ctx context.Context, id string) error {
	c.mu.Lock()
	root := c.spaces[0]
	c.mu.Unlock()
	return c.checkpoint(ctx, root, id)
}

func (c *Client) checkpoint(ctx context.Context, s *space, id string) error {
	_, err := c.exchange(ctx, func(number uint64) frame {
		f := checkpointFrame{id: validText(id, maxDocID), sequence: number, entity: s.next, scope: s.id}
		if deadline, ok := ctx.Deadline(); ok {
			f.timeout = time.Until(deadline)
		}
		return f
	})
	return err
}

// Claim asks after a claim check, and does not redeem it.
func (c *Client) Claim(ctx context.Context, id uint64) (Stop, error) {
	return c.query(ctx, note{typ: typeQuery, claim: id})
}

// FindClaim returns the latest claim check for the root of a document that this
// client's owner sent. If there is none, the error's code is ClaimNotFound.
func (c *Client) FindClaim(ctx context.Context, doc string) (Stop, error) {
	return c.query(ctx, note{typ: typeQuery, doc: doc})
}

func (c *Client) query(ctx context.Context, n note) (Stop, error) {
	answer, err := c.ask(ctx, n)
	if err != nil {
		return Stop{}, err
	}
	return Stop{Claim: answer.claim, Expires: time.UnixMicro(answer.expiry), Validation: answer.validation}, nil
}

func (c *Client) canAsk() bool { return c.agreed.notes && !c.agreed.NoLayer2 }

func (c *Client) ask(ctx context.Context, n note) (note, error) {
	if !c.canAsk() {
		return note{}, errorf(LayerUnsupported, "the server answers no questions about claim checks or payloads")
	}
	f, err := c.exchange(ctx, func(number uint64) frame {
		n.request = number
		return n
	})
	answer, _ := f.(note)
	return answer, cmp.Or(err, answer.err())
}

// exchange sends the frame that request makes, under mu, and waits for its reply.
func (c *Client) exchange(ctx context.Context, request func(number uint64) frame) (frame, error) {
	reply := make(chan frame, 1)
	c.mu.Lock()
	c.lastRequest++
	number := c.lastRequest
	c.waiting[number] = reply
	c.send(request(number))
	c.mu.Unlock()
	select {
	case f := <-reply:
		return f, nil
	case <-c.conn.Context().Done():
		return nil, closedBy(c.conn)
	case <-ctx.Done():
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.waiting, number)
		return nil, context.Cause(ctx)
	}
}

func (c *Client) handle(f frame) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	reply := func(number uint64) {
		if to := c.waiting[number]; to != nil {
			delete(c.waiting, number)
			to <- f
		}
	}
	switch f := f.(type) {
	case statusFrame:
		if o := c.find(f.scope, f.entity); o != nil {
			o.onStatus(f)
		}
	case digestFrame:
		return c.onDigest(f)
	case barrierFrame:
		if s := c.spaces[f.scope]; s != nil && f.released {
			s.release()
		}
	case checkpointFrame:
		if f.flags&satisfiedBit != 0 {
			reply(f.sequence)
		}
	case note:
		if f.typ == typeAnswer {
			reply(f.request)
		} else if o := c.find(f.scope, f.entity); o != nil && f.typ == typeReport {
			o.report = f
		}
	default:
		return errorf(EntityInvalid, "the capabilities were sent twice")
	}
	return nil
}

// find returns nil for an entity that is resolved, or whose parent is.
func (c *Client) find(scope uint16, id uint32) *outgoing {
	if s := c.spaces[scope]; s != nil {
		return s.open[id]
	}
	return nil
}

// onDigest checks that both ends saw the same statuses.
func (c *Client) onDigest(f digestFrame) error {
	switch s := c.spaces[f.scope]; {
	case s == nil || f.scope == 0 || f.processed == 0:
		return errorf(ScopeInvalid, "scope %d has no entities to digest", f.scope)
	case len(s.statuses) == 0 || digestOf(f.scope, s.statuses) != f:
		return errorf(IntegrityError, "the digest of scope %d does not match its statuses", f.scope)
	default:
		s.whole = true
		return nil
	}
}
