package doors

import (
	"context"
	"io"

	"github.com/tensorswap/tswap/node"
)

// protocols lists every kind of door. Each is defined in a file of its name.
func protocols() []protocol {
	all := []protocol{pipeStreamDoor()}
	for _, f := range ferries() {
		all = append(all, f.protocol)
	}
	return all
}

// ferries lists the doors that carry content both ways.
func ferries() []ferry {
	return []ferry{aqueductDoor(), pimpDoor(), ocapnDoor()}
}

// ferry is a door that carries a manifest and a stream, as ferry.go describes.
type ferry struct {
	protocol
	// pull returns what the door's offer gives for an order. The stream ends with
	// io.EOF only if the door has said that all went well. Closing it, or the end of
	// ctx, stops the fetch behind it.
	pull func(ctx context.Context, from remote, o order) (node.Manifest, io.ReadCloser, error)
}
