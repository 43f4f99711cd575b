package doors

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"sync/atomic"

	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/ocapn"
)

// ocapnKey is the authority behind a capability. Its token is checked anew by every
// call and stream, so revoking it voids all that was made from it.
type ocapnKey struct {
	server *ocapnServer
	secret string
	// root, once narrowed, is CID[/path]. Every ref is then a path below it, and no
	// path can climb.
	root string
}

// ocapnOptions is the second argument of manifest, read and pull.
type ocapnOptions struct {
	Tensors []string `json:"tensors,omitempty"`
	Split   bool     `json:"split,omitempty"`
	Offset  int64    `json:"offset,omitempty"`
	Length  *int64   `json:"length,omitempty"`
}

// ocapnArguments fills into as encoding/json would. Those that are missing or
// undefined are left alone.
func ocapnArguments(args []any, into ...any) error {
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

func (k ocapnKey) object() *ocapn.Object {
	o := &ocapn.Object{Name: "Content", Methods: map[string]ocapn.Method{
		"narrow":   k.method(k.narrow),
		"manifest": k.method(k.manifest),
		"read":     k.method(k.read),
		"pull":     k.method(k.pull),
	}}
	if k.root == "" {
		o.Name, o.Methods["push"] = "Store", k.push
	}
	return o
}

// method makes one that takes a ref and options.
func (k ocapnKey) method(run func(context.Context, order, ocapnOptions) (any, error)) ocapn.Method {
	return func(ctx context.Context, args []any) (any, error) {
		if _, _, err := k.server.authorize(ctx, k.secret, Read); err != nil {
			return nil, err
		}
		var (
			ref string
			o   ocapnOptions
		)
		if err := ocapnArguments(args, &ref, &o); err != nil {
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
			ref = inside.String() + "/" // which keeps a last name's spaces from being trimmed
		}
		// The capability that is returned keeps these.
		size := len(ref)
		for _, glob := range o.Tensors {
			size += len(glob) + 16
		}
		if size > ocapnMaxOrder {
			return nil, fmt.Errorf("a ref and its globs have at most %d bytes", ocapnMaxOrder)
		}
		return run(ctx, order{Ref: ref, Tensors: o.Tensors, Split: o.Split}, o)
	}
}

const ocapnMaxOrder = 64 << 10

// narrow takes no IPNS name, since what one stands for can change.
func (k ocapnKey) narrow(_ context.Context, what order, _ ocapnOptions) (any, error) {
	root, err := address.ParseRef(what.Ref)
	if err != nil {
		return nil, err
	}
	k.root = root.String()
	return k.object(), nil
}

// begin takes one of the door's places until end is called. The context ends then, or
// when the token is revoked.
func (k ocapnKey) begin(ctx context.Context, scope Scope) (_ context.Context, end func(), _ error) {
	ctx, cancel := context.WithCancel(ctx)
	open := k.server.open.Add(1)
	end = func() { cancel(); k.server.open.Add(-1) }
	granted, _, err := k.server.authorize(ctx, k.secret, scope)
	if err == nil && open > ocapnMaxOpen {
		err = fmt.Errorf("the door has %d pulls and pushes open, which is its limit", ocapnMaxOpen)
	}
	if err != nil {
		end()
		return nil, nil, err
	}
	return granted, end, nil
}

func (k ocapnKey) manifest(ctx context.Context, what order, _ ocapnOptions) (any, error) {
	ctx, end, err := k.begin(ctx, Read)
	if err != nil {
		return nil, err
	}
	defer end()
	b, err := k.server.offer(ctx, what)
	if err != nil {
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	return b.Manifest, b.Close()
}

func (k ocapnKey) read(_ context.Context, what order, o ocapnOptions) (any, error) {
	return k.source(what, o, func(_ any, stream io.Reader) (io.Reader, error) { return stream, nil }), nil
}

func (k ocapnKey) pull(_ context.Context, what order, o ocapnOptions) (any, error) {
	return k.source(what, o, withHeading), nil
}

// source does no work until it is streamed.
func (k ocapnKey) source(what order, o ocapnOptions, frame func(manifest any, stream io.Reader) (io.Reader, error)) *ocapn.Object {
	return ocapn.NewSource(func(ctx context.Context) (io.ReadCloser, error) {
		ctx, end, err := k.begin(ctx, Read)
		if err != nil {
			return nil, err
		}
		b, err := k.server.offer(ctx, what)
		if err != nil {
			defer end()
			return nil, cmp.Or(context.Cause(ctx), err)
		}
		content := b.Range(o.Offset, *cmp.Or(o.Length, new(int64(math.MaxInt64))))
		shut := func() error {
			defer end()
			return errors.Join(content.Close(), b.Close())
		}
		framed, err := frame(b.Manifest, content)
		if err == nil && o.Offset > b.Size {
			err = fmt.Errorf("the offset is %d, and the content has %d bytes", o.Offset, b.Size)
		}
		if err != nil {
			return nil, errors.Join(err, shut())
		}
		return ocapnStream{whileGranted{ctx, framed}, shut}, nil
	})
}

// whileGranted gives nothing once ctx has ended, not even what was fetched ahead.
type whileGranted struct {
	ctx context.Context
	r   io.Reader
}

func (w whileGranted) Read(p []byte) (int, error) {
	n, err := w.r.Read(p)
	if w.ctx.Err() != nil {
		return 0, context.Cause(w.ctx)
	}
	return n, err
}

func (k ocapnKey) push(ctx context.Context, _ []any) (any, error) {
	if _, _, err := k.server.authorize(ctx, k.secret, Write); err != nil {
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
		ctx, end, err := k.begin(ctx, Write)
		if err != nil {
			return err
		}
		defer end()
		defer context.AfterFunc(ctx, func() { _ = stream.Close() })()
		var c consignment
		rest, err := readHeading(whileGranted{ctx, stream}, &c)
		if err != nil {
			return err
		}
		added, err := k.server.accept(ctx, c, rest)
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
