// Package transfer is what the Aqueduct, PIMP and OCapN doors share. In either
// direction they carry a node.Manifest, and then one stream of the bytes of its parts.
// A protocol only has to move those two.
//
// Open and Accept are the node's end of a pull and a push; Pull and Push are the
// client's. A manifest from the other end is checked before anything is written, and
// a transfer that breaks off leaves no file and no pin.
package transfer

import (
	"context"
	"io"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/endpoint"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
)

// MaxManifest bounds a manifest as JSON. It is room for 300,000 parts.
const MaxManifest = 64 << 20

// Request is what a pull asks for. It cannot name peers, so that a token does not let
// its holder make the node connect to an address.
type Request struct {
	Ref string `json:"ref"`
	// Tensors and Split are as in node.BundleOptions.
	Tensors []string `json:"tensors,omitempty"`
	Split   bool     `json:"split,omitempty"`
}

// Header comes before the bytes of a push, and describes them.
type Header struct {
	// Manifest's CID, if not empty, is the one that the import must give.
	Manifest node.Manifest `json:"manifest"`
	Profile  model.Profile `json:"profile,omitempty"`
	// Name names the pin.
	Name string `json:"name,omitempty"`
}

// PullFunc is a protocol's client for a pull. It returns the manifest and the stream
// that Open gives at the door. The stream ends with io.EOF only if the door has said
// that all went well. Closing it, or the end of ctx, stops the node's fetch.
type PullFunc func(ctx context.Context, from endpoint.Remote, q Request) (node.Manifest, io.ReadCloser, error)

// PushFunc is a protocol's client for a push. It takes a header and its stream to
// Accept at the door, and returns that call's result. It gives up when ctx ends.
type PushFunc func(ctx context.Context, to endpoint.Remote, h Header, stream io.Reader) (node.Added, error)

// PushOptions adjusts a push through any door.
type PushOptions struct {
	Token string
	// Profile, Hidden and Name are as in node.AddOptions.
	Profile model.Profile
	Hidden  bool
	Name    string
	// Timeout is how long to go on trying a door that has stopped answering.
	Timeout time.Duration
	// Progress may be nil for door.Push, which gives each protocol one that is never
	// nil, is cheap, and may be called from any goroutine.
	Progress func(node.Progress)
}

// Pushed is the result of a push through any door.
type Pushed struct {
	node.Added
	// WireBytes counts what was sent to the door.
	WireBytes int64   `json:"wire_bytes"`
	Seconds   float64 `json:"seconds"`
	// URI names the push at the door, if its protocol has such names.
	URI string `json:"uri,omitempty"`
	// Resumed is set if it went on from where an earlier attempt stopped.
	Resumed bool `json:"resumed,omitempty"`
}
