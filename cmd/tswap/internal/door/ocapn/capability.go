package ocapn

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"sync/atomic"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/token"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/ocapn"
)

// capability is what a client holds after a login. Every call and stream checks the
// token again, so revoking it voids all that was made from it.
type capability struct {
	server *server
	secret string
	// root is empty until the capability is narrowed, and then CID[/path]. Every ref is
	// then read as a path below it, and ".." is refused.
	root string
}

// readOptions is the second argument of manifest, read and pull.
type readOptions struct {
	Tensors []string `json:"tensors,omitempty"`
	Split   bool     `json:"split,omitempty"`
	Offset  int64    `json:"offset,omitempty"`
	Length  *int64   `json:"length,omitempty"`
}

// decodeArgs decodes each argument into its pointer, as encoding/json would. A
// pointer whose argument is missing or undefined is left alone.
func decodeArgs(args []any, into ...any) error {
	for i := range min(len(args), len(into)) {
		text, err := json.Marshal(args[i])
		if err == nil {
			err = json.Unmarshal(text, into[i])
		}
		if err != nil {
			return fmt.Errorf("argument %d: %w", i+1, err)
		}
	}
	return nil
}

// object returns the capability's methods. A narrowed one cannot push.
func (k capability) object() *ocapn.Object {
	o := &ocapn.Object{Name: "Content", Methods: map[string]ocapn.Method{
		"narrow":   k.method(k.narrow),
		"manifest": k.method(k.manifest),
		"read":     k.method(k.read),
		"pull":     k.method(k.pull),
	}}
	if k.root == "" {
		o.Name = "Store"
		o.Methods["push"] = k.push
	}
	return o
}

// method makes an OCapN method that takes a ref and options. It checks the token and
// the arguments, and then calls run.
func (k capability) method(run func(context.Context, transfer.Request, readOptions) (any, error)) ocapn.Method {
	return func(ctx context.Context, args []any) (any, error) {
		if _, _, err := k.server.tokens.Authorize(ctx, k.secret, token.Read); err != nil {
			return nil, err
		}
		var (
			ref string
			o   readOptions
		)
		if err := decodeArgs(args, &ref, &o); err != nil {
			return nil, err
		}
		if o.Offset < 0 || o.Length != nil && *o.Length < 0 {
			return nil, errors.New("an offset or a length is negative")
		}
		if k.root != "" {
			inside, err := address.ParseRef(k.root + "/" + ref)
			if err != nil {
				return nil, err
			}
			ref = inside.String() + "/" // the slash keeps spaces at the end of a name from being trimmed
		}
		// The object that run returns keeps the ref and the globs in memory, so bound them.
		size := len(ref)
		for _, glob := range o.Tensors {
			size += len(glob) + 16
		}
		if size > maxRequestSize {
			return nil, fmt.Errorf("a ref and its globs have at most %d bytes", maxRequestSize)
		}
		return run(ctx, transfer.Request{Ref: ref, Tensors: o.Tensors, Split: o.Split}, o)
	}
}

// maxRequestSize bounds the bytes of a ref and its globs.
const maxRequestSize = 64 << 10

// narrow returns a capability for one ref alone. It takes no IPNS name, since what one
// stands for can change.
func (k capability) narrow(_ context.Context, q transfer.Request, _ readOptions) (any, error) {
	root, err := address.ParseRef(q.Ref)
	if err != nil {
		return nil, err
	}
	k.root = root.String()
	return k.object(), nil
}

// begin checks the token, and counts one transfer against maxTransfers until end is
// called. The context ends then, or when the token is revoked.
func (k capability) begin(ctx context.Context, scope token.Scope) (_ context.Context, end func(), _ error) {
	ctx, cancel := context.WithCancel(ctx)
	open := k.server.open.Add(1)
	end = func() {
		cancel()
		k.server.open.Add(-1)
	}
	granted, _, err := k.server.tokens.Authorize(ctx, k.secret, scope)
	if err == nil && open > maxTransfers {
		err = fmt.Errorf("the door has %d pulls and pushes open, which is its limit", maxTransfers)
	}
	if err != nil {
		end()
		return nil, nil, err
	}
	return granted, end, nil
}

func (k capability) manifest(ctx context.Context, q transfer.Request, _ readOptions) (any, error) {
	ctx, end, err := k.begin(ctx, token.Read)
	if err != nil {
		return nil, err
	}
	defer end()
	b, err := transfer.Open(ctx, k.server.node, q)
	if err != nil {
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	return b.Manifest, b.Close()
}

func (k capability) read(_ context.Context, q transfer.Request, o readOptions) (any, error) {
	return k.source(q, o, func(_ any, stream io.Reader) (io.Reader, error) { return stream, nil }), nil
}

func (k capability) pull(_ context.Context, q transfer.Request, o readOptions) (any, error) {
	return k.source(q, o, withHeaderLine), nil
}

// source returns an object from which the content can be streamed. It does no work
// until then. frame may put the manifest before the bytes.
func (k capability) source(q transfer.Request, o readOptions, frame func(manifest any, stream io.Reader) (io.Reader, error)) *ocapn.Object {
	return ocapn.NewSource(func(ctx context.Context) (io.ReadCloser, error) {
		ctx, end, err := k.begin(ctx, token.Read)
		if err != nil {
			return nil, err
		}
		b, err := transfer.Open(ctx, k.server.node, q)
		if err != nil {
			defer end()
			return nil, cmp.Or(context.Cause(ctx), err)
		}
		length := int64(math.MaxInt64)
		if o.Length != nil {
			length = *o.Length
		}
		content := b.Range(o.Offset, length)
		closeAll := func() error {
			defer end()
			contentErr := content.Close()
			bundleErr := b.Close()
			return errors.Join(contentErr, bundleErr)
		}
		framed, err := frame(b.Manifest, content)
		if err == nil && o.Offset > b.Size {
			err = fmt.Errorf("the offset is %d, and the content has %d bytes", o.Offset, b.Size)
		}
		if err != nil {
			return nil, errors.Join(err, closeAll())
		}
		return readCloser{grantedReader{ctx, framed}, closeAll}, nil
	})
}

// grantedReader is a reader that gives nothing once ctx has ended, so that a revoked
// token does not even get what was fetched ahead.
type grantedReader struct {
	ctx context.Context
	r   io.Reader
}

func (w grantedReader) Read(p []byte) (int, error) {
	n, err := w.r.Read(p)
	if w.ctx.Err() != nil {
		return 0, context.Cause(w.ctx)
	}
	return n, err
}

// push returns a sink that takes one push, and whose result method says what was added.
func (k capability) push(ctx context.Context, _ []any) (any, error) {
	if _, _, err := k.server.tokens.Authorize(ctx, k.secret, token.Write); err != nil {
		return nil, err
	}
	var (
		used   atomic.Bool
		result atomic.Pointer[node.Added]
	)
	sink := ocapn.NewSink(func(ctx context.Context, stream io.ReadCloser) error {
		if used.Swap(true) {
			return errors.New("this writer has been used; call push again")
		}
		ctx, end, err := k.begin(ctx, token.Write)
		if err != nil {
			return err
		}
		defer end()
		stopWatching := context.AfterFunc(ctx, func() { _ = stream.Close() })
		defer stopWatching()
		var header transfer.Header
		rest, err := readHeaderLine(grantedReader{ctx, stream}, &header)
		if err != nil {
			return err
		}
		added, err := transfer.Accept(ctx, k.server.node, header, rest)
		if err == nil {
			result.Store(&added)
		}
		return err
	})
	sink.Methods["result"] = func(context.Context, []any) (any, error) {
		if added := result.Load(); added != nil {
			return added, nil
		}
		return nil, errors.New("the push has not succeeded; close its stream, and await the last acknowledgement")
	}
	return sink, nil
}
