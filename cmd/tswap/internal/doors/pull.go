package doors

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/tensorswap/tswap/internal/system/output"
	"github.com/tensorswap/tswap/node"
)

// PullOptions adjusts Pull.
type PullOptions struct {
	Token string
	// Output, Force and Tensors are as in node.GetOptions.
	Output  string
	Force   bool
	Tensors []string
	// Timeout is how long to wait for a door that sends nothing.
	Timeout time.Duration
	// Progress may be nil.
	Progress func(node.Progress)
}

// Pulled is what Pull did.
type Pulled struct {
	CID      string   `json:"cid"`
	Path     string   `json:"path"`
	Bytes    int64    `json:"bytes"`
	Seconds  float64  `json:"seconds"`
	Warnings []string `json:"warnings,omitempty"`
}

// Pull writes what node.Get would, through the door at url.
func Pull(ctx context.Context, url, ref string, o PullOptions) (Pulled, error) {
	from, err := parseRemote(url, o.Token)
	if err != nil {
		return Pulled{}, err
	}
	i := slices.IndexFunc(ferries(), func(f ferry) bool { return f.name == from.protocol.name })
	if i < 0 {
		return Pulled{}, invalid("a %s door only takes pushes", from.protocol.name)
	}
	started := time.Now()
	// The node may itself wait 30 s for a peer, and its reason is worth hearing.
	ctx, alive, stop := watchdog(ctx, o.Timeout+nodePatience)
	defer stop()
	pulled, err := ferries()[i].fetch(ctx, from, order{Ref: ref, Tensors: o.Tensors}, o, alive)
	if err != nil {
		return Pulled{}, fmt.Errorf("pull from %s: %w", from.address, cmp.Or(context.Cause(ctx), err))
	}
	pulled.Seconds = time.Since(started).Seconds()
	return pulled, nil
}

const nodePatience = 5 * time.Second

// watchdog returns a context that ends when alive has not been called for timeout.
func watchdog(parent context.Context, timeout time.Duration) (ctx context.Context, alive, stop func()) {
	ctx, cancel := context.WithCancelCause(parent)
	timer := time.AfterFunc(timeout, func() { cancel(fmt.Errorf("nothing moved for %v", timeout)) })
	return ctx, func() { timer.Reset(timeout) }, func() { timer.Stop(); cancel(nil) }
}

func (f ferry) fetch(ctx context.Context, from remote, what order, o PullOptions, alive func()) (Pulled, error) {
	m, stream, err := f.pull(ctx, from, what)
	if err != nil {
		return Pulled{}, err
	}
	defer stream.Close()
	if err := checkManifest(m); err != nil {
		return Pulled{}, fmt.Errorf("the door sent a bad manifest: %v", err) //nolint:errorlint // it is no fault of usage
	}
	// A name from the door is used only if it is a plain one that cannot be hidden.
	if name := m.Name; name != filepath.Base(name) || strings.HasPrefix(name, ".") {
		m.Name = "download"
	}
	pulled := Pulled{CID: m.CID, Bytes: m.Size}
	if pulled.Path, err = output.Destination("", o.Output, m.Name, m.Entries[0].Type == "directory"); err != nil {
		return Pulled{}, err
	}
	show, done := paced(o.Progress), int64(0)
	pulled.Warnings, err = unload(ctx, m, watched{stream, alive}, pulled.Path, o.Force, func(n int64) {
		done += n
		show(node.Progress{Done: done, Total: m.Size})
	})
	return pulled, err
}

// watched calls alive whenever bytes pass.
type watched struct {
	io.Reader
	alive func()
}

func (w watched) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	if n > 0 {
		w.alive()
	}
	return n, err
}
