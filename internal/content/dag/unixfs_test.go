package dag

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	chunker "github.com/ipfs/boxo/chunker"
	"github.com/ipfs/boxo/ipld/merkledag"
	dagtest "github.com/ipfs/boxo/ipld/merkledag/test"
	"github.com/ipfs/boxo/ipld/unixfs"
	"github.com/ipfs/boxo/ipld/unixfs/hamt"
	"github.com/ipfs/boxo/ipld/unixfs/importer/balanced"
	"github.com/ipfs/boxo/ipld/unixfs/importer/helpers"
	"github.com/ipfs/boxo/ipld/unixfs/importer/trickle"
	pb "github.com/ipfs/boxo/ipld/unixfs/pb"
	"github.com/ipfs/go-cid"
	format "github.com/ipfs/go-ipld-format"
	"google.golang.org/protobuf/proto"
)

func fetch(t *testing.T, from format.DAGService, c cid.Cid) (*Node, []byte) {
	t.Helper()
	block, err := from.Get(t.Context(), c)
	must(t, err)
	n, err := Decode(c, block.RawData())
	must(t, err)
	return n, block.RawData()
}

// readFile also checks each leaf's place in its block, and that it rebuilds.
func readFile(t *testing.T, from format.DAGService, c cid.Cid) []byte {
	n, block := fetch(t, from, c)
	if len(n.Data) > 0 && &n.Data[0] != &block[n.Skip] {
		t.Fatal("Data is not the block's from Skip on")
	}
	if len(n.Links) == 0 {
		if got, skip, ok := Rebuild(c, n.Data); !ok || skip != n.Skip || !bytes.Equal(got, block) {
			t.Fatalf("a leaf of %d bytes did not rebuild", len(n.Data))
		}
		if _, _, ok := Rebuild(c, append(n.Data, 0)); ok {
			t.Fatal("rebuilt a leaf from other bytes")
		}
	}
	content := bytes.Clone(n.Data)
	for _, l := range n.Links {
		part := readFile(t, from, l.CID)
		if int64(len(part)) != l.Size {
			t.Fatalf("a link claims %d bytes and has %d", l.Size, len(part))
		}
		content = append(content, part...)
	}
	if n.Kind != File || n.Size != int64(len(content)) {
		t.Fatalf("a %v of %d bytes has %d", n.Kind, n.Size, len(content))
	}
	return content
}

func TestReadsTheFilesThatBoxoWrites(t *testing.T) {
	layouts := []func(*helpers.DagBuilderHelper) (format.Node, error){balanced.Layout, trickle.Layout}
	for _, c := range []struct{ size, chunk int }{{0, 100}, {1, 100}, {127, 127}, {5000, 128}, {2<<20 + 1, 2 << 20}} {
		content := make([]byte, c.size)
		_, _ = rand.NewChaCha8([32]byte{}).Read(content)
		for i := range 4 {
			params := helpers.DagBuilderParams{Dagserv: dagtest.Mock(), Maxlinks: 3, RawLeaves: i >= 2}
			builder, err := params.New(chunker.NewSizeSplitter(bytes.NewReader(content), int64(c.chunk)))
			must(t, err)
			root, err := layouts[i%2](builder)
			must(t, err)
			if !bytes.Equal(readFile(t, params.Dagserv, root.Cid()), content) {
				t.Errorf("%+v, variant %d: other bytes", c, i)
			}
		}
	}
}

func TestFindsEveryNameInBoxosShards(t *testing.T) {
	for _, fanout := range []int{8, 16, 256, 1024} {
		blocks := dagtest.Mock()
		shard, err := hamt.NewShard(blocks, fanout)
		must(t, err)
		want := map[string]cid.Cid{"absent": cid.Undef, "": cid.Undef}
		for i := range 400 {
			name := fmt.Sprint("poids-é-", i)
			file := merkledag.NewRawNode([]byte(name))
			want[name] = file.Cid()
			must(t, shard.Set(t.Context(), name, file))
		}
		root, err := shard.Node()
		must(t, err)
		deepest := 0
		for name, c := range want {
			l := Link{CID: root.Cid(), Shard: true}
			for depth := 0; l.Shard; depth++ {
				n, _ := fetch(t, blocks, l.CID)
				l, _ = n.Find(name, depth)
				deepest = max(deepest, depth)
			}
			if l.CID != c {
				t.Fatalf("fan-out %d: %q led to %v", fanout, name, l)
			}
		}
		n, _ := fetch(t, blocks, root.Cid())
		if _, ok := n.Find("poids-é-1", 22); ok || deepest == 0 {
			t.Fatalf("fan-out %d: found past the hash's end, or never descended", fanout)
		}
	}
}

var child = merkledag.NewRawNode([]byte("child"))

func node(t testing.TB, d *pb.Data, names ...string) (cid.Cid, []byte) {
	header, err := proto.MarshalOptions{AllowPartial: true}.Marshal(d)
	must(t, err)
	n := merkledag.NodeWithData(header)
	for _, name := range names {
		must(t, n.AddNodeLink(name, child))
	}
	return n.Cid(), n.RawData()
}

func TestReadsFoldersAndSymlinks(t *testing.T) {
	c, block := node(t, &pb.Data{Type: pb.Data_Directory.Enum(), Mode: new(uint32(0o755))}, "a", "b")
	dir, err := Decode(c, block)
	must(t, err)
	clear(block)
	_, absent := dir.Find("c", 0)
	if l, _ := dir.Find("b", 0); dir.Kind != Dir || absent || l != (Link{Name: "b", CID: child.Cid(), Tsize: 5}) {
		t.Errorf("%+v", dir)
	}
	link, err := Decode(node(t, &pb.Data{Type: pb.Data_Symlink.Enum(), Data: []byte("../target")}))
	if err != nil || link.Kind != Symlink || string(link.Data) != "../target" {
		t.Errorf("%+v, %v", link, err)
	}
}

func TestRefusesNodesThatLie(t *testing.T) {
	file := func(size uint64, parts ...uint64) *pb.Data {
		return &pb.Data{Type: pb.Data_File.Enum(), Filesize: &size, Blocksizes: parts}
	}
	shard := func(hash, fanout uint64, bitField ...byte) *pb.Data {
		return &pb.Data{Type: pb.Data_HAMTShard.Enum(), HashType: &hash, Fanout: &fanout, Data: bitField}
	}
	for _, c := range []struct {
		want  string
		data  *pb.Data
		names []string
	}{
		{"add up to 5", file(6, 5), []string{""}},
		{"1 links and 2 sizes", file(10, 5, 5), []string{""}},
		{"overflow", file(4, math.MaxUint64, 5), []string{"", ""}},
		{"overflow", file(1<<63, math.MaxInt64, 1), []string{"", ""}},
		{"no type", &pb.Data{}, nil},
		{"type 3", &pb.Data{Type: pb.Data_Metadata.Enum()}, nil},
		{"symlink has links", &pb.Data{Type: pb.Data_Symlink.Enum()}, []string{""}},
		{"the limit is 1024", &pb.Data{Type: pb.Data_Directory.Enum()}, []string{strings.Repeat("n", 1025)}},
		{"murmur3", shard(0x12, 256), nil},
		{"fan-out", shard(0x22, 1<<40), nil},
		{"bit field", shard(0x22, 256, 1), []string{"01a"}},
		{"no slot", shard(0x22, 256, 1), []string{"0"}},
		{"bad slot", shard(0x22, 256, 3), []string{"00a", "00b"}},
		{"bad slot", shard(0x22, 8, 1), []string{"Fa"}},
	} {
		if _, err := Decode(node(t, c.data, c.names...)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("want %q, got %v", c.want, err)
		}
	}
}

// Whatever Decode takes, boxo reads the same.
func FuzzDecode(f *testing.F) {
	c, block := node(f, &pb.Data{Type: pb.Data_File.Enum(), Data: []byte("own"), Blocksizes: []uint64{5, 5}}, "", "")
	f.Add(block)
	_, block = node(f, &pb.Data{Type: pb.Data_HAMTShard.Enum(), HashType: new(uint64(0x22)), Fanout: new(uint64(256)), Data: []byte{5}}, "00", "02a")
	f.Add(block)
	f.Fuzz(func(t *testing.T, block []byte) {
		n, err := Decode(c, block)
		if err != nil {
			return
		}
		n.Find("a", 0)
		if !bytes.Equal(n.Data, block[n.Skip:][:len(n.Data)]) {
			t.Fatal("Data is not at Skip")
		}
		theirs, err := merkledag.DecodeProtobuf(block)
		if err != nil || len(theirs.Links()) != len(n.Links) {
			t.Fatalf("boxo reads other links: %v", err)
		}
		if fs, err := unixfs.FSNodeFromBytes(theirs.Data()); err == nil && n.Kind == File {
			if !bytes.Equal(fs.Data(), n.Data) || fs.NumChildren() != len(n.Links) {
				t.Fatal("boxo reads another file")
			}
		}
	})
}
