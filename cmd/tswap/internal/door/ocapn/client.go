package ocapn

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/endpoint"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/ocapn"
)

// chunksAhead is how many chunks a client keeps under way: 4 MiB.
const chunksAhead = 64

// login returns a token's capability, on a connection that ends with ctx.
func login(ctx context.Context, to endpoint.Remote) (*ocapn.Conn, *ocapn.Ref, error) {
	transport, err := (&tls.Dialer{Config: to.TLSConfig()}).DialContext(ctx, "tcp", to.Address)
	if err != nil {
		return nil, nil, err
	}
	conn := ocapn.NewConn(ctx, reportingConn{transport, ctx}, nil, ocapn.Config{})
	ref, err := conn.Bootstrap(ctx)
	if err == nil {
		ref, err = callForRef(ctx, ref, "login", to.Token)
	}
	if err != nil {
		return nil, nil, errors.Join(err, conn.Close())
	}
	return conn, ref, nil
}

// reportingConn counts whatever the door sends as the transfer's progress. It sends nothing
// but content and answers, one for each chunk of a push.
type reportingConn struct {
	net.Conn
	ctx context.Context
}

func (c reportingConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 {
		transfer.Moved(c.ctx)
	}
	return n, err
}

// callForRef calls a method that returns a capability.
func callForRef(ctx context.Context, of *ocapn.Ref, method string, args ...any) (*ocapn.Ref, error) {
	result, err := of.Call(ctx, method, args...)
	if ref, ok := result.(*ocapn.Ref); ok {
		return ref, nil
	}
	return nil, cmp.Or(err, fmt.Errorf("the door's %s returned no capability", method))
}

// Pull is a transfer.PullFunc.
func Pull(ctx context.Context, from endpoint.Remote, o transfer.Request) (m node.Manifest, _ io.ReadCloser, _ error) {
	conn, store, err := login(ctx, from)
	if err != nil {
		return m, nil, err
	}
	var rest io.Reader
	source, err := callForRef(ctx, store, "pull", o.Ref, readOptions{Tensors: o.Tensors, Split: o.Split})
	if err == nil {
		rest, err = readHeaderLine(ocapn.ReadBytes(ctx, source, chunksAhead), &m)
	}
	if err != nil {
		return m, nil, errors.Join(err, conn.Close())
	}
	return m, readCloser{rest, conn.Close}, nil
}

// Push is a transfer.PushFunc.
func Push(ctx context.Context, to endpoint.Remote, header transfer.Header, stream io.Reader) (added node.Added, err error) {
	if stream, err = withHeaderLine(header, stream); err != nil {
		return added, err
	}
	conn, store, err := login(ctx, to)
	if err != nil {
		return added, err
	}
	defer conn.Close()
	sink, err := callForRef(ctx, store, "push")
	if err == nil {
		err = ocapn.WriteBytes(ctx, sink, chunksAhead, stream)
	}
	if err != nil {
		return added, err
	}
	result, err := sink.Call(ctx, "result")
	if err == nil {
		err = decodeArgs([]any{result}, &added)
	}
	return added, err
}
