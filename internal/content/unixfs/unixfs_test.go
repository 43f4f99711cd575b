package unixfs

import (
	"bytes"
	"fmt"
	"testing"

	chunker "github.com/ipfs/boxo/chunker"
	mdtest "github.com/ipfs/boxo/ipld/merkledag/test"
	"github.com/ipfs/boxo/ipld/unixfs/hamt"
	"github.com/ipfs/boxo/ipld/unixfs/importer/balanced"
	"github.com/ipfs/boxo/ipld/unixfs/importer/helpers"
	uio "github.com/ipfs/boxo/ipld/unixfs/io"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
)

var builders = map[Params]cid.Builder{V1: uio.UnixFS_v1_2025.CidBuilder(), V0: uio.UnixFS_v0_2015.CidBuilder()}

func drop(cid.Cid, []byte) error { return nil }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func same(t *testing.T, got Link, want ipld.Node) {
	t.Helper()
	if tsize, err := want.Size(); err != nil || got.CID != want.Cid() || got.Tsize != tsize {
		t.Errorf("got %+v, want %s of %d", got, want.Cid(), tsize)
	}
}

// Tiny chunks and nodes reach depths that real ones would need terabytes for.
func TestTreesOfEveryShapeEqualBoxos(t *testing.T) {
	for p, builder := range builders {
		p.ChunkSize, p.maxLinks = 2, 3
		for data := []byte{}; len(data) < 170; data = append(data, byte(len(data))) {
			file := p.NewFile(drop)
			for c := range p.Chunks(int64(len(data)), nil) {
				leaf := p.Leaves(new([]byte), data[c.Offset:][:c.Length])[0].Link
				must(t, file.Add(leaf, c.Last))
			}
			got, err := file.Root()
			must(t, err)

			params := helpers.DagBuilderParams{Maxlinks: 3, RawLeaves: !p.legacy, CidBuilder: builder, Dagserv: mdtest.Mock()}
			db, err := params.New(chunker.NewSizeSplitter(bytes.NewReader(data), 2))
			must(t, err)
			want, err := balanced.Layout(db)
			must(t, err)
			same(t, got, want)
		}
	}
}

func TestShardedFoldersEqualBoxos(t *testing.T) {
	for p, builder := range builders {
		shard, err := hamt.NewShard(mdtest.Mock(), fanout)
		must(t, err)
		shard.SetCidBuilder(builder)
		var entries []Entry
		for i := range 2000 {
			name := fmt.Sprintf("%0120dé", i)
			leaf := p.Leaves(new([]byte), []byte(name))[0].Link
			entries = append(entries, Entry{name, leaf})
			must(t, shard.SetLink(t.Context(), name, &ipld.Link{Cid: leaf.CID, Size: leaf.Tsize}))
		}
		got, err := p.Folder(entries, drop)
		must(t, err)
		want, err := shard.Node()
		must(t, err)
		same(t, got, want)
	}
}
