package node_test

import (
	"bytes"
	"io"
	"testing"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/node"
)

func TestGCCutsNoReader(t *testing.T) {
	t.Parallel()
	content := random(1, 3*mib)
	for name, open := range map[string]func(n *node.Node, root string) io.ReadCloser{
		"a file": func(n *node.Node, root string) io.ReadCloser {
			return must(n.Open(t.Context(), root+"/w", node.FetchOptions{HeldOnly: true}))
		},
		"a door's bundle": func(n *node.Node, root string) io.ReadCloser {
			b := must(n.OpenBundle(t.Context(), root, node.BundleOptions{FetchOptions: node.FetchOptions{HeldOnly: true}}))
			return &bundleReader{Bundle: b}
		},
		"a CAR": func(n *node.Node, root string) io.ReadCloser {
			r, w := io.Pipe()
			go func() { w.CloseWithError(n.ExportCAR(t.Context(), root, w, node.FetchOptions{HeldOnly: true})) }()
			must(r.Read(make([]byte, 1)))
			return r
		},
	} {
		n := newNode(t)
		root := storeTree(t, n, tree{"w": content}, node.AddOptions{})
		r := open(n, root)
		noError(t, n.Blockstore().Unpin(cid.MustParse(root)))
		if collected := must(n.GC(t.Context())); collected.Blocks > 0 {
			t.Errorf("%s: gc removed %d blocks", name, collected.Blocks)
		}
		got, err := io.ReadAll(r)
		if err != nil || !bytes.HasSuffix(got, content[len(content)-100:]) {
			t.Errorf("%s: read %d bytes: %v", name, len(got), err)
		}
		noError(t, r.Close())
		if collected := must(n.GC(t.Context())); collected.Bytes < int64(len(content)) {
			t.Errorf("%s: afterwards gc removed only %d bytes", name, collected.Bytes)
		}
	}
}

// bundleReader fetches nothing of a bundle until it is first read.
type bundleReader struct {
	*node.Bundle
	stream io.Reader
}

func (b *bundleReader) Read(p []byte) (int, error) {
	if b.stream == nil {
		b.stream = b.Range(0, b.Size)
	}
	return b.stream.Read(p)
}
