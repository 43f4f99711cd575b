package doors

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/netutil"

	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/ocapn"
)

const (
	ocapnMaxConns = 512
	// ocapnMaxOpen bounds the pulls and pushes of all connections together.
	ocapnMaxOpen = 64
	// Until it has logged in, a connection has this much read, and lasts this long.
	ocapnGreeting     = 16 << 10
	ocapnGreetingTime = 10 * time.Second
	// ocapnBuffer is how many chunks a client keeps under way: 4 MiB.
	ocapnBuffer = 64
)

func ocapnDoor() ferry {
	return ferry{protocol{name: "ocapn", serve: serveOcapn, push: pushWith(ocapnCarry)}, ocapnPull}
}

type ocapnServer struct {
	*Doors
	listener net.Listener
	stop     context.CancelCauseFunc
	work     sync.WaitGroup
	open     atomic.Int32
}

func serveOcapn(p post) (io.Closer, error) {
	ctx, stop := context.WithCancelCause(context.Background())
	s := &ocapnServer{Doors: p.Doors, listener: netutil.LimitListener(p.listener, ocapnMaxConns), stop: stop}
	s.work.Go(func() {
		for ctx.Err() == nil {
			if conn, err := s.listener.Accept(); err == nil {
				s.work.Go(func() { s.greet(ctx, tls.Server(conn, p.tls)) })
			} else if ctx.Err() == nil {
				s.log.Warn("the ocapn door cannot take a connection", "error", err)
				time.Sleep(100 * time.Millisecond)
			}
		}
	})
	return s, nil
}

func (s *ocapnServer) Close() error {
	s.stop(errors.New("the node is shutting down"))
	err := s.listener.Close()
	s.work.Wait()
	return err
}

func (s *ocapnServer) greet(ctx context.Context, conn net.Conn) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	late := time.AfterFunc(ocapnGreetingTime, func() { cancel(fmt.Errorf("no token was accepted within %v", ocapnGreetingTime)) })
	defer late.Stop()
	held := &antechamber{Conn: conn, left: ocapnGreeting, open: make(chan struct{})}
	gate := &ocapn.Object{Name: "Door", Methods: map[string]ocapn.Method{"login": func(ctx context.Context, args []any) (any, error) {
		k := ocapnKey{server: s}
		if err := ocapnArguments(args, &k.secret); err != nil {
			return nil, err
		}
		if _, _, err := s.authorize(ctx, k.secret, Read); err != nil {
			return nil, err
		}
		late.Stop()
		held.release()
		return k.object(), nil
	}}}
	s.log.Debug("an ocapn client has gone", "why", ocapn.NewConn(ctx, held, gate, ocapn.Config{}).Wait())
}

// antechamber reads little of a connection until it is released.
type antechamber struct {
	net.Conn
	left int
	once sync.Once
	open chan struct{}
}

func (a *antechamber) release() { a.once.Do(func() { close(a.open) }) }

func (a *antechamber) Read(p []byte) (int, error) {
	if a.left == 0 {
		<-a.open
		return a.Conn.Read(p)
	}
	n, err := a.Conn.Read(p[:min(len(p), a.left)])
	a.left -= n
	return n, err
}

func (a *antechamber) Close() error {
	defer a.release()
	return a.Conn.Close()
}

// pull and push put a line of JSON before the stream: a manifest can outgrow a message.
func withHeading(heading any, stream io.Reader) (io.Reader, error) {
	line, err := json.Marshal(heading)
	if len(line) > maxManifest {
		err = errLongManifest
	}
	return io.MultiReader(bytes.NewReader(append(line, '\n')), stream), err
}

var errLongManifest = fmt.Errorf("a manifest has at most %d bytes", maxManifest)

func readHeading(stream io.Reader, into any) (rest io.Reader, _ error) {
	var line []byte
	for r := bufio.NewReader(stream); ; {
		piece, err := r.ReadSlice('\n')
		if len(line)+len(piece) > maxManifest+1 {
			return nil, errLongManifest
		}
		switch line = append(line, piece...); {
		case err == nil:
			return r, json.Unmarshal(line, into)
		case errors.Is(err, io.EOF):
			return nil, errors.New("the stream does not start with a line that holds its manifest")
		case !errors.Is(err, bufio.ErrBufferFull):
			return nil, err
		}
	}
}

// ocapnLogin returns a token's capability, on a connection that ends with ctx.
func ocapnLogin(ctx context.Context, to remote) (*ocapn.Conn, *ocapn.Ref, error) {
	transport, err := (&tls.Dialer{Config: to.tlsConfig()}).DialContext(ctx, "tcp", to.address)
	if err != nil {
		return nil, nil, err
	}
	conn := ocapn.NewConn(ctx, transport, nil, ocapn.Config{})
	ref, err := conn.Bootstrap(ctx)
	if err == nil {
		ref, err = ocapnAsk(ctx, ref, "login", to.token)
	}
	if err != nil {
		return nil, nil, errors.Join(err, conn.Close())
	}
	return conn, ref, nil
}

// ocapnAsk calls a method that returns a capability.
func ocapnAsk(ctx context.Context, of *ocapn.Ref, method string, args ...any) (*ocapn.Ref, error) {
	result, err := of.Call(ctx, method, args...)
	if ref, ok := result.(*ocapn.Ref); ok {
		return ref, nil
	}
	return nil, cmp.Or(err, fmt.Errorf("the door's %s returned no capability", method))
}

type ocapnStream struct {
	io.Reader
	close func() error
}

func (r ocapnStream) Close() error { return r.close() }

func ocapnPull(ctx context.Context, from remote, o order) (m node.Manifest, _ io.ReadCloser, _ error) {
	conn, store, err := ocapnLogin(ctx, from)
	if err != nil {
		return m, nil, err
	}
	var rest io.Reader
	source, err := ocapnAsk(ctx, store, "pull", o.Ref, ocapnOptions{Tensors: o.Tensors, Split: o.Split})
	if err == nil {
		rest, err = readHeading(ocapn.ReadBytes(ctx, source, ocapnBuffer), &m)
	}
	if err != nil {
		return m, nil, errors.Join(err, conn.Close())
	}
	return m, ocapnStream{rest, conn.Close}, nil
}

func ocapnCarry(ctx context.Context, to remote, what consignment, stream io.Reader) (added node.Added, err error) {
	if stream, err = withHeading(what, stream); err != nil {
		return added, err
	}
	conn, store, err := ocapnLogin(ctx, to)
	if err != nil {
		return added, err
	}
	defer conn.Close()
	sink, err := ocapnAsk(ctx, store, "push")
	if err == nil {
		err = ocapn.WriteBytes(ctx, sink, ocapnBuffer, stream)
	}
	if err != nil {
		return added, err
	}
	result, err := sink.Call(ctx, "result")
	if err == nil {
		err = ocapnArguments([]any{result}, &added)
	}
	return added, err
}
