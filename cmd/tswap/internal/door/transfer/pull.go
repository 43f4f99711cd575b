package transfer

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/endpoint"
	"github.com/tensorswap/tswap/internal/system/output"
	"github.com/tensorswap/tswap/node"
)

// PullOptions adjusts Pull.
type PullOptions struct {
	Token string
	// Output, Force, Replace and Tensors are as in node.GetOptions.
	Output  string
	Force   bool
	Replace bool
	Tensors []string
	// Repo is a folder that Replace must spare.
	Repo string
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

// Pull fetches ref from a door with pull, and writes it as node.Get would.
func Pull(ctx context.Context, pull PullFunc, from endpoint.Remote, ref string, o PullOptions) (Pulled, error) {
	ctx, dog := startWatchdog(ctx, o.Timeout)
	defer dog.stop()
	m, stream, err := pull(ctx, from, Request{Ref: ref, Tensors: o.Tensors})
	if err != nil {
		return Pulled{}, cmp.Or(context.Cause(ctx), err)
	}
	defer stream.Close()
	pulled, err := save(ctx, m, dog.watch(stream), o, dog.pause)
	if err != nil {
		return Pulled{}, cmp.Or(context.Cause(ctx), err)
	}
	return pulled, nil
}

// save writes a pull's stream to the output that o names. It tells waiting when another
// writer has that output.
func save(ctx context.Context, m node.Manifest, stream io.Reader, o PullOptions, waiting func(bool)) (Pulled, error) {
	if err := checkManifest(m); err != nil {
		return Pulled{}, fmt.Errorf("the door sent a bad manifest: %v", err) //nolint:errorlint // wrapped, it would count as the user's mistake
	}
	// The door's name for the output is used only if it is not a path and not hidden.
	name := m.Name
	if name != filepath.Base(name) || strings.HasPrefix(name, ".") {
		name = "download"
	}
	path, err := output.Destination("", o.Output, name, isFolder(m))
	if err != nil {
		return Pulled{}, err
	}
	show := Throttle(o.Progress)
	var done int64
	options := output.Options{Force: o.Force, Replace: o.Replace, Repo: o.Repo, Waiting: waiting}
	warnings, err := write(ctx, m, stream, path, options, func(n int64) {
		done += n
		show(node.Progress{Done: done, Total: m.Size})
	})
	return Pulled{CID: m.CID, Path: path, Bytes: m.Size, Warnings: warnings}, err
}
