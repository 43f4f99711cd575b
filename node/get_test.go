package node_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	boxobitswap "github.com/ipfs/boxo/bitswap"
	boxonet "github.com/ipfs/boxo/bitswap/network/bsnet"
	boxostore "github.com/ipfs/boxo/blockstore"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/tensorswap/tswap/bitswap"
	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
)

func modelFolder() tree {
	return tree{
		"config.json":        []byte(`{"layers": 16}`),
		"empty":              {},
		"model.safetensors":  weights(synth.Spec{Size: 3 * mib, Seed: 1}),
		"sub dir/ünï/模型.bin": random(1, 2*mib+17),
	}
}

func TestGetReturnsTheSameBytesUnderEveryProfile(t *testing.T) {
	t.Parallel()
	sharded := tree{}
	for i := range 1200 {
		sharded[fmt.Sprintf("%0220d", i)] = fmt.Append(nil, i)
	}
	seeder := newNode(t)
	for name, files := range map[string]tree{"folder": modelFolder(), "empty file": {"": {}}, "one block": {"": []byte("x")}, "sharded": sharded} {
		path := files.write(t)
		for _, profile := range []model.Profile{model.TensorV1, model.UnixFSV0} {
			t.Run(name+" "+string(profile), func(t *testing.T) {
				added := must(seeder.Add(t.Context(), path, node.AddOptions{Profile: profile}))
				got := get(t, newNode(t), added.CID, node.GetOptions{FetchOptions: from(seeder)})
				files.check(t, got.Path)
				if got.CID != added.CID || got.Bytes != files.size() || got.Files != len(files) {
					t.Errorf("got %+v", got)
				}
				if entries := must(os.ReadDir(filepath.Dir(got.Path))); len(entries) != 1 {
					t.Errorf("left %v beside the output", entries)
				}
			})
		}
	}
}

func TestEveryTransportCarriesAModel(t *testing.T) {
	t.Parallel()
	files := modelFolder()
	seeder := newNode(t, func(c *node.Config) {
		c.Listen = []string{"/ip4/127.0.0.1/udp/0/quic-v1", "/ip4/127.0.0.1/tcp/0/ws", "/ip4/127.0.0.1/tcp/0"}
	})
	ref, addrs := share(t, seeder, files), seeder.Addrs()
	// Offered several, a node on loopback takes TCP, then QUIC.
	for first, transport := range []string{"/tcp/", "/quic-v1", "/ws"} {
		n := newNode(t)
		files.check(t, get(t, n, ref, node.GetOptions{FetchOptions: node.FetchOptions{From: addrs[first:]}}).Path)
		if addr := peerOf(n, seeder.ID()).Addr; !strings.HasPrefix(addrs[first], addr+"/p2p") || !strings.Contains(addr, transport) {
			t.Errorf("connected to %s, want %s", addr, addrs[first])
		}
	}
}

func TestADownloadIsOnDiskOnceAndSeedsAfterARestart(t *testing.T) {
	t.Parallel()
	for _, profile := range []model.Profile{model.TensorV1, model.UnixFSV0} {
		files, repo := tree{"a/model": weights(synth.Spec{Size: 8 * mib}), "b": random(2, 100*kib)}, t.TempDir()
		origin := newPuppet(t, importBlocks(t, files, profile), script{})
		first := newNode(t, func(c *node.Config) { c.Repo = repo })
		get(t, first, origin.ref(), node.GetOptions{FetchOptions: from(origin)})
		id := first.ID()
		first.Close()
		if readTree(t, repo).size() > files.size()/2 {
			t.Errorf("%s: the repo holds %d bytes", profile, readTree(t, repo).size())
		}
		again := newNode(t, func(c *node.Config) { c.Repo = repo })
		if again.ID() != id {
			t.Error("the identity did not last")
		}
		files.check(t, get(t, newNode(t), origin.ref(), node.GetOptions{FetchOptions: from(again)}).Path)
	}
}

func TestKeepAndPinOutliveTheFiles(t *testing.T) {
	t.Parallel()
	files := modelFolder()
	origin := newPuppet(t, importBlocks(t, files, model.TensorV1), script{})
	for name, keep := range map[string]func(*node.Node) string{
		"get --keep": func(n *node.Node) string {
			return get(t, n, origin.ref(), node.GetOptions{FetchOptions: from(origin), Keep: true}).Path
		},
		"pin after get": func(n *node.Node) string {
			path := get(t, n, origin.ref(), node.GetOptions{FetchOptions: from(origin)}).Path
			if pinned := must(n.Pin(t.Context(), origin.ref(), node.PinOptions{})); pinned.WireBytes != 0 {
				t.Errorf("fetched %d bytes that it had", pinned.WireBytes)
			}
			return path
		},
		"pin": func(n *node.Node) string {
			must(n.Pin(t.Context(), origin.ref(), node.PinOptions{FetchOptions: from(origin)}))
			return t.TempDir()
		},
	} {
		n := newNode(t)
		os.RemoveAll(keep(n))
		files.check(t, get(t, n, origin.ref(), node.GetOptions{}).Path)
		if pins := must(n.Pins()); len(pins) != 1 || pins[0].CID != origin.ref() || pins[0].InPlace {
			t.Errorf("%s: pins %+v", name, pins)
		}
		must(n.Unpin(t.Context(), origin.ref()))
		_, err := n.Unpin(t.Context(), origin.ref())
		wantError(t, err, "not pinned")
	}
}

func TestGetOverwritesNothingWithoutForce(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	folder, file := share(t, n, tree{"a": []byte("new"), "d/b": []byte("b")}), share(t, n, tree{"": []byte("new")})
	victim := tree{"": []byte("victim")}.write(t)
	old := tree{"a": []byte("old"), "mine": []byte("mine")}
	out := old.write(t)
	if err := os.Symlink(filepath.Dir(victim), filepath.Join(out, "d")); err != nil {
		t.Fatal(err)
	}
	for ref, output := range map[string]string{folder: out, file: filepath.Join(out, "a")} {
		if err := startGet(t.Context(), t, n, ref, node.GetOptions{Output: output}).fails(t, "already exists"); !errors.Is(err, fs.ErrExist) {
			t.Error(err)
		}
	}
	old.check(t, out)

	get(t, n, folder, node.GetOptions{Output: out, Force: true})
	tree{"a": []byte("new"), "d/b": []byte("b"), "mine": []byte("mine")}.check(t, out)
	tree{"source": []byte("victim")}.check(t, filepath.Dir(victim))
}

func TestGetChoosesItsOutputAsCpDoes(t *testing.T) {
	t.Parallel()
	n, dir := newNode(t), t.TempDir()
	root := share(t, n, tree{"d/f": []byte("f")})
	must(0, os.Mkdir(filepath.Join(dir, "empty"), 0o755))
	must(0, os.Mkdir(filepath.Join(dir, "into"), 0o755))
	for _, c := range [][2]string{{root, ""}, {root + "/d/f", ""}, {root + "/d", "empty"}, {root + "/d/f", "into"}, {root + "/d/f", "new/"}, {root + "/d/f", "x/y/g"}} {
		get(t, n, c[0], node.GetOptions{Dir: dir, Output: c[1]})
	}
	f := []byte("f")
	tree{root + "/d/f": f, "f": f, "empty/f": f, "into/f": f, "new/f": f, "x/y/g": f}.check(t, dir)
}

func TestAnInterruptedGetResumesFromItsFilesAlone(t *testing.T) {
	t.Parallel()
	files := tree{"small": random(3, 5*kib), "model": weights(synth.Spec{Tensors: 40, TensorSize: 300 * kib})}
	for name, o := range map[string]struct {
		model.Profile
		tensors []string
	}{"tensor-v1": {Profile: model.TensorV1}, "kubo's": {Profile: model.UnixFSV0}, "selection": {model.TensorV1, []string{"*"}}} {
		t.Run(name, func(t *testing.T) {
			origin := newPuppet(t, importBlocks(t, files, o.Profile), freezeAt(25))
			opts := node.GetOptions{FetchOptions: from(origin), Output: filepath.Join(t.TempDir(), "out"), Tensors: o.tensors}
			ctx, cancel := context.WithCancel(t.Context())
			var done atomic.Int64
			opts.Progress = func(p node.Progress) { done.Store(p.Done) }
			first := startGet(ctx, t, newNode(t), origin.ref(), opts)
			eventually(t, "some of it is written", func() bool { return done.Load() > 4*mib })
			cancel()
			if err := first.fails(t); !errors.Is(err, context.Canceled) {
				t.Fatal(err)
			}
			if _, err := os.Lstat(opts.Output); err == nil {
				t.Fatal("a partial download has the final name")
			}
			origin.melt()

			// A new repo stands for one whose last writes a kill -9 took.
			opts.Progress = nil
			got := get(t, newNode(t), origin.ref(), opts)
			if fetched := bytesFrom(got, origin.ID()); fetched > got.Bytes-done.Load()+32*kib {
				t.Errorf("fetched %d of %d bytes, with %d done before", fetched, got.Bytes, done.Load())
			}
			if o.tensors == nil {
				files.check(t, got.Path)
			} else if !reflect.DeepEqual(tensorsOf(t, must(os.ReadFile(got.Path))), tensorsOf(t, files["model"])) {
				t.Error("the tensors differ")
			}
		})
	}
}

func TestWantsArePipelinedAcrossFilesAndLevels(t *testing.T) {
	t.Parallel()
	files := tree{}
	for i := range 40 {
		files[fmt.Sprintf("d%d/f", i)] = random(uint64(i), 100)
	}
	// The root goes out. Then nothing does until all 40 folders are wanted, and
	// after those nothing until all 40 files are.
	origin := newPuppet(t, importBlocks(t, files, model.TensorV1), script{read: func(p *puppet, n int, _ cid.Cid, block []byte) []byte {
		if need := map[int]int{2: 41, 42: 81}[n]; need > 0 {
			eventually(t, "a whole level is wanted", func() bool { wanted, _ := p.log(); return len(wanted) >= need })
		}
		return block
	}})
	files.check(t, get(t, newNode(t), origin.ref(), node.GetOptions{FetchOptions: from(origin)}).Path)
}

func TestEachMistakeGetsOneClearLine(t *testing.T) {
	t.Parallel()
	seeder, gone := newNode(t), newNode(t)
	root, missing := share(t, seeder, tree{"d/f": []byte("f")}), share(t, gone, tree{"": []byte("only here")})
	goneAddrs := gone.Addrs()
	gone.Close()
	impostor := strings.Replace(seeder.Addrs()[0], seeder.ID(), gone.ID(), 1)
	for name, c := range map[string]struct {
		ref  string
		from []string
		is   error
		text string
	}{
		"malformed CID":      {"bafynope", nil, node.ErrInvalid, `"bafynope" is not a CID`},
		"malformed address":  {root, []string{"10.0.0.1:4747"}, node.ErrInvalid, "not a peer's address"},
		"address with no ID": {root, []string{"/ip4/127.0.0.1/tcp/1"}, node.ErrInvalid, "does not end in /p2p/ID"},
		"no peer":            {root, nil, node.ErrUnavailable, "found no peer"},
		"unreachable peer":   {root, goneAddrs, node.ErrUnavailable, "refused"},
		"wrong peer":         {root, []string{impostor}, node.ErrUnavailable, "answered by another peer"},
		"missing block":      {missing, seeder.Addrs(), node.ErrUnavailable, seeder.ID() + ": does not have it"},
		"wrong path":         {root + "/d/g", seeder.Addrs(), fs.ErrNotExist, `/d" has no "g"`},
		"path past a file":   {root + "/d/f/x", seeder.Addrs(), fs.ErrNotExist, "is a file"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			o := node.GetOptions{Dir: t.TempDir(), FetchOptions: node.FetchOptions{From: c.from, Timeout: time.Hour}}
			if name == "missing block" { // the one case in which waiting could help
				o.Timeout = 2 * time.Second
			}
			if err := startGet(t.Context(), t, newNode(t), c.ref, o).fails(t, c.text); !errors.Is(err, c.is) {
				t.Errorf("%v is not %v", err, c.is)
			}
			if left := must(os.ReadDir(o.Dir)); len(left) > 0 {
				t.Errorf("left %v", left)
			}
		})
	}
}

func TestAPortOrARepoInUseIsAnError(t *testing.T) {
	t.Parallel()
	repo := t.TempDir()
	first := newNode(t, func(c *node.Config) { c.Repo, c.Listen = repo, append(c.Listen, "/ip4/127.0.0.1/udp/0/quic-v1") })
	for _, addr := range first.Addrs() {
		taken, _, _ := strings.Cut(addr, "/p2p/")
		_, err := node.New(node.Config{Repo: t.TempDir(), Network: node.Private, Listen: []string{"/ip4/127.0.0.1/tcp/0", taken}})
		wantError(t, err, taken, "--listen")
	}
	if _, err := node.New(node.Config{Repo: repo, Network: node.Private, Offline: true}); !errors.Is(err, node.ErrLocked) {
		t.Error(err)
	}
}

func TestAddRefusesTheNodesOwnKey(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	n := newNode(t, func(c *node.Config) { c.Repo = filepath.Join(home, "repo") })
	_, err := n.Add(t.Context(), home, node.AddOptions{})
	wantError(t, err, "this node's repo")
}

// The other end is boxo's own client and server, held to one version.
func TestEveryBitswapVersionWorksBothWays(t *testing.T) {
	t.Parallel()
	files := modelFolder()
	dag := importBlocks(t, files, model.UnixFSV0)
	for _, version := range bitswap.Protocols() {
		t.Run(string(version), func(t *testing.T) {
			start := func(held map[cid.Cid][]byte) (*boxobitswap.Bitswap, *puppet) {
				h, store := newHost(t), boxostore.NewBlockstore(dssync.MutexWrap(datastore.NewMapDatastore()))
				for c, data := range held {
					must(0, store.Put(t.Context(), must(blockformat.NewBlockWithCid(data, c))))
				}
				b := boxobitswap.New(t.Context(), boxonet.NewFromIpfsHost(h, boxonet.SupportedProtocols([]protocol.ID{version})), nil, store)
				t.Cleanup(func() { b.Close() })
				return b, &puppet{host: h}
			}
			_, server := start(dag.data)
			n := newNode(t)
			got := get(t, n, dag.ref(), node.GetOptions{FetchOptions: from(server)})
			files.check(t, got.Path)
			if got.Peers[0].Protocol != string(version) || peerOf(n, server.ID()).Received != got.Peers[0].Bytes {
				t.Errorf("fetched from %+v; the ledger has %+v", got.Peers, peerOf(n, server.ID()))
			}

			client, at := start(nil)
			if err := at.host.Connect(t.Context(), *must(peer.AddrInfoFromString(n.Addrs()[0]))); err != nil {
				t.Fatal(err)
			}
			var total int64
			for block := range must(client.GetBlocks(t.Context(), slices.Collect(maps.Keys(dag.data)))) {
				total += int64(len(block.RawData()))
				if !bytes.Equal(block.RawData(), dag.data[block.Cid()]) {
					t.Errorf("block %s differs", block.Cid())
				}
			}
			eventually(t, "the ledger has it all", func() bool { return total > files.size() && peerOf(n, at.ID()).Sent >= total })
		})
	}
}

func TestOpenReadsSeeksAndFetchesOnlyWhatIsAsked(t *testing.T) {
	t.Parallel()
	data := random(4, 40*mib+5) // longer than a stream's buffer
	origin := newPuppet(t, importBlocks(t, tree{"big": data, "small": data[:300*kib]}, model.UnixFSV0), script{})
	n := newNode(t)
	f := must(n.Open(t.Context(), origin.ref()+"/big", from(origin)))
	defer f.Close()
	part := must(io.ReadAll(f.Range(10*mib-1, 2)))
	if !bytes.Equal(part, data[10*mib-1:10*mib+1]) || origin.reads() != 4 {
		t.Errorf("two bytes took %d blocks, want the folder, the file and two leaves", origin.reads())
	}
	if all := must(io.ReadAll(f)); !bytes.Equal(all, data) {
		t.Error("the bytes differ")
	}
	small := must(n.Open(t.Context(), origin.ref()+"/small", from(origin)))
	if err := iotest.TestReader(small, data[:300*kib]); err != nil {
		t.Error(err)
	}
	_, err := n.Open(t.Context(), origin.ref(), from(origin))
	wantError(t, err, "is a folder")

	n.Close() // with small still open
	if _, err := small.ReadAt(part, 0); !errors.Is(err, node.ErrClosed) {
		t.Errorf("a read after Close: %v", err)
	}
}

func TestListShowsAFolderWithoutFetchingItsLeaves(t *testing.T) {
	t.Parallel()
	origin := newPuppet(t, importBlocks(t, modelFolder(), model.TensorV1), script{})
	var lines []string
	for _, e := range must(newNode(t).List(t.Context(), origin.ref(), from(origin))) {
		lines = append(lines, fmt.Sprint(e.Name, " ", e.Type, " ", e.Size/kib))
	}
	want := fmt.Sprintf("[config.json file 0 empty file 0 model.safetensors file %d sub dir directory 2048]", len(modelFolder()["model.safetensors"])/kib)
	if fmt.Sprint(lines) != want || origin.reads() != 3 {
		t.Errorf("%v, from %d blocks", lines, origin.reads())
	}
}
