package blockstore

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/multiformats/go-multihash"
)

func collect(t *testing.T, s *Store) GCResult {
	t.Helper()
	result, err := s.GC(t.Context())
	must(t, err)
	return result
}

func TestGCReturnsTheSpaceOfInterleavedGarbage(t *testing.T) {
	s, bs := open(t, t.TempDir(), smallDisk()), rawBlocks(1, 120, 256<<10)
	write(t, s, bs...) // across several logs
	var kept, dropped []block
	for i, b := range bs {
		if i%3 == 0 && i < 60 {
			kept = append(kept, b)
		} else {
			dropped = append(dropped, b)
		}
	}
	root := add(t, s, kept...)
	result := collect(t, s)
	if result.Blocks != 100 || result.Bytes != 25<<20 || result.FreedBytes < 24<<20 || diskUsage(t, s) > 8<<20 {
		t.Fatalf("%+v, and %d bytes are left", result, diskUsage(t, s))
	}
	wantHeld(t, s, kept...)
	wantGone(t, s, dropped...)

	must(t, s.Unpin(root.cid))
	collect(t, s)
	if diskUsage(t, s) > 3<<20 {
		t.Fatalf("an empty store takes %d bytes", diskUsage(t, s))
	}
}

func TestGCReturnsTheSpaceOfTinyBlocks(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s, kept := open(t, dir, Options{}), rawBlocks(2, 100, 1000)
	write(t, s, rawBlocks(1, 15_000, 1000)...)
	add(t, s, kept...)
	collect(t, s)
	if diskUsage(t, s) > 4<<20 {
		t.Fatalf("%d bytes are left in %v", diskUsage(t, s), glob(t, dir, "*"))
	}
	wantHeld(t, s, kept...)
}

func TestGCFollowsEveryCodecAndSparesFiles(t *testing.T) {
	s, path, bs := open(t, t.TempDir(), Options{}), filepath.Join(t.TempDir(), "f"), rawBlocks(1, 3, 100)
	refer(t, s, path, bs...)
	inner := parent(bs[0])
	identity, _ := cid.V1Builder{Codec: cid.DagProtobuf, MhType: multihash.IDENTITY}.Sum(parent(bs[1]).data)
	json := newBlock(cid.DagJSON, fmt.Appendf(nil, `[{"/":%q},{"/":%q}]`, inner.cid, identity))
	cbor := newBlock(cid.DagCBOR, append([]byte{0xd8, 42, 0x58, byte(json.cid.ByteLen() + 1), 0}, json.cid.Bytes()...))
	innerAsRaw := newBlock(cid.Raw, inner.data) // seen first, and must not end the walk
	write(t, s, inner, json)
	add(t, s, cbor, innerAsRaw, newBlock(cid.GitRaw, []byte("opaque")))

	if result := collect(t, s); result.Blocks != 0 || result.Refs != 1 {
		t.Fatalf("%+v", result)
	}
	wantHeld(t, s, bs[0], bs[1], inner, json, cbor)
	wantGone(t, s, bs[2])
	if info, err := os.Stat(path); err != nil || info.Size() != 300 {
		t.Fatalf("the user's file: %v, %v", info, err)
	}
}

func TestGCSparesWhatARunningJobHasTouched(t *testing.T) {
	s, path, bs := open(t, t.TempDir(), Options{}), filepath.Join(t.TempDir(), "f"), rawBlocks(1, 6, 2000)
	write(t, s, bs[0], bs[1], bs[2], bs[5])
	writeFile(t, path, bs[4])
	j := s.Begin()
	_, err := j.Read(bs[0].cid, nil)
	must(t, err)
	_, err = j.Stored(bs[1].cid)
	must(t, err)
	must(t, j.Write(bs[2].cid, bs[2].data))
	must(t, j.Write(bs[3].cid, bs[3].data))
	must(t, j.Refer(bs[4].cid, bs[4].data, Ref{Path: path, Length: 2000}))
	collect(t, s)
	wantHeld(t, s, bs[:5]...)
	wantGone(t, s, bs[5])
	j.End()
	collect(t, s)
	wantGone(t, s, bs...)
}

func TestGCRemovesNothingWhileAPinsShapeIsUnknown(t *testing.T) {
	s, leaves := open(t, t.TempDir(), Options{}), rawBlocks(1, 3, 2000)
	inner := parent(leaves...)
	write(t, s, leaves...)
	root := add(t, s, inner)
	must(t, s.DeleteBlock(t.Context(), inner.cid))
	_, err := s.GC(t.Context())
	wantErr(t, err, ErrNotFound)
	if !strings.Contains(err.Error(), root.cid.String()) {
		t.Fatalf("the error does not name the pin: %v", err)
	}
	write(t, s, inner)
	must(t, s.DeleteBlock(t.Context(), leaves[0].cid)) // a missing leaf hides nothing
	collect(t, s)
	wantHeld(t, s, leaves[1:]...)

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err = s.GC(ctx)
	wantErr(t, err, context.Canceled)
}

func TestGCGoesOnWithoutTheLeavesOfAFileThatKuboChunked(t *testing.T) {
	s, garbage := open(t, t.TempDir(), Options{}), rawBlock(2, 10)
	leaf, _ := wrapped(rawBlock(1, 256<<10).data)
	fs := unixfs.NewFSNode(unixfs.TFile)
	fs.AddBlockSize(256 << 10)
	header, err := fs.GetBytes()
	must(t, err)
	file := merkledag.NodeWithData(header)
	must(t, file.AddRawLink("", &ipld.Link{Cid: leaf.cid, Size: uint64(len(leaf.data))}))
	add(t, s, block{file.Cid(), file.RawData()})
	write(t, s, garbage)
	collect(t, s)
	wantGone(t, s, garbage)
}

// Writers pin and unpin the same few blocks, so GC keeps finding garbage that a
// job is about to want.
func TestGCBesideWritersAndReaders(t *testing.T) {
	t.Parallel()
	s := open(t, t.TempDir(), smallDisk())
	steady := rawBlocks(9, 8, 40_000)
	add(t, s, steady...)
	var done atomic.Bool
	var workers sync.WaitGroup
	t.Cleanup(func() { done.Store(true); workers.Wait() })
	for w := range 3 {
		workers.Go(func() {
			for round := 0; !done.Load(); round++ {
				bs := append(rawBlocks(w, 4, 40_000), rawBlock(w<<16+round+100, 40_000))
				root, err := tryAdd(s, bs...)
				for _, b := range append(bs, steady...) {
					if err == nil {
						_, err = s.Read(b.cid, nil)
					}
				}
				if err == nil {
					err = s.Unpin(root.cid)
				}
				if err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	for removed, runs := int64(0), 0; (runs < 12 || removed == 0) && !t.Failed(); runs++ {
		removed += collect(t, s).Blocks
	}
}
