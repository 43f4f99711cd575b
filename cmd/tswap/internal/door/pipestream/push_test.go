package pipestream

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
)

// safetensors returns a model with tensors of these sizes.
func safetensors(sizes ...int) []byte {
	var entries []string
	total := 0
	for i, size := range sizes {
		entries = append(entries, fmt.Sprintf(`"t%d":{"dtype":"U8","shape":[%d],"data_offsets":[%d,%d]}`, i, size, total, total+size))
		total += size
	}
	header := "{" + strings.Join(entries, ",") + "}"
	return slices.Concat(binary.LittleEndian.AppendUint64(nil, uint64(len(header))), []byte(header), noise(1, total))
}

func TestAPushGivesTheCIDThatAddDoes(t *testing.T) {
	dir := writeFiles(t, map[string][]byte{
		"model.safetensors":     safetensors(1<<20, 0, 1<<20+1, 7),
		"tiny/many.safetensors": safetensors(slices.Repeat([]int{2}, 2500)...), // more children than the draft's limit, and than one DAG node's links
		"tiny/cut.safetensors":  safetensors(100)[:90],
		"plain/é %2F.bin":       noise(2, 1<<20+5),
		"plain/empty":           nil,
		".hidden":               {1},
	})
	check(t, os.MkdirAll(filepath.Join(dir, "hollow", "inside"), 0o755))
	s := newFixture(t, Config{})
	roots := map[string]bool{}
	for _, profile := range []model.Profile{model.TensorV1, model.UnixFSV1, model.UnixFSV0} {
		for _, path := range []string{"", "model.safetensors", "plain/empty", "hollow/inside"} {
			path = filepath.Join(dir, path)
			want := imported(t, path, profile)
			got := must(s.push(t.Context(), path, transfer.PushOptions{Profile: profile}))(t)
			if got.CID != want.CID.String() || got.Bytes != want.Bytes || got.Files != want.Files || got.Tensors != want.Tensors ||
				!slices.Equal(got.Warnings, want.Warnings) || !slices.Equal(got.Hidden, want.Hidden) {
				t.Errorf("%s under %s: pushed %+v, added %+v", path, profile, got, want)
			}
			roots[string(want.CID.Hash())] = true
			if path != dir && got.WireBytes > 50_000 {
				t.Errorf("%s under %s was held, and took %d bytes", path, profile, got.WireBytes)
			}
		}
	}
	s.wantWhole(len(roots))
	s.wantNoRecords(journalKeys, claimKeys)
}

func TestAChunkHeldInPlaceIsCopiedAndAStaleOneIsSent(t *testing.T) {
	files := map[string][]byte{"a": noise(1, 2<<20), "b": noise(2, 1<<20)}
	s := newFixture(t, Config{})
	shared := writeFiles(t, files)
	must(s.Node.Add(t.Context(), shared, node.AddOptions{InPlace: true}))(t)
	check(t, os.WriteFile(filepath.Join(shared, "b"), noise(3, 1<<20), 0o644))
	pushed := must(s.push(t.Context(), writeFiles(t, files), transfer.PushOptions{}))(t)
	if pushed.WireBytes < 1<<20 || pushed.WireBytes > 2<<20 {
		t.Errorf("sent %d bytes", pushed.WireBytes)
	}
	check(t, os.RemoveAll(shared))
	s.wantWhole(1)
	if !bytes.Equal(s.cat(pushed.CID+"/a"), files["a"]) || !bytes.Equal(s.cat(pushed.CID+"/b"), files["b"]) {
		t.Error("the files differ")
	}
}

// midway calls f, once, when half of a push is stored. The push waits for it.
func midway(f func()) func(node.Progress) {
	once := sync.OnceFunc(f)
	return func(p node.Progress) {
		if p.Done >= p.Total/2 {
			once()
		}
	}
}

// A window of one keeps a push from running ahead of its progress by much.
var oneByOne = Config{Limits: []string{"window=1"}}

const checkpointSize = 12 << 20

// interrupt returns once the door has dealt with half a push.
func (s *fixture) interrupt(dir string) {
	ctx, cancel := context.WithCancel(s.t.Context())
	if _, err := s.push(ctx, dir, transfer.PushOptions{Progress: midway(cancel)}); !errors.Is(err, context.Canceled) {
		s.t.Fatalf("the push ended with %v", err)
	}
	s.stop()
}

func TestAnInterruptedPushResumesAfterARestartAndAGC(t *testing.T) {
	s := newFixture(t, oneByOne)
	dir := writeFiles(t, map[string][]byte{"weights": noise(1, checkpointSize)})
	s.interrupt(dir)
	s.start()
	s.journals.hold(t.Context()) // the door does this too, but may not have finished
	if got := s.collect(); got.Blocks != 0 {
		t.Errorf("gc took %+v", got)
	}
	s.wantWhole(0)
	pushed := must(s.push(t.Context(), dir, transfer.PushOptions{}))(t)
	if !pushed.Resumed || pushed.WireBytes > checkpointSize*6/10 || pushed.CID != imported(t, dir, "").CID.String() {
		t.Errorf("pushed %+v", pushed)
	}
	s.wantWhole(1)
	s.wantNoRecords(journalKeys)
	must(s.Node.Unpin(t.Context(), pushed.CID))(t)
	if got := s.collect(); got.Bytes < checkpointSize {
		t.Errorf("gc took only %+v", got)
	}
}

func TestAPushWhoseBlocksHaveGoneStartsAgain(t *testing.T) {
	s := newFixture(t, oneByOne)
	dir := writeFiles(t, map[string][]byte{"weights": noise(1, checkpointSize)})
	s.interrupt(dir)
	doorless := s.openNode()
	must(doorless.GC(t.Context()))(t)
	check(t, doorless.Close())
	s.start()
	if pushed := must(s.push(t.Context(), dir, transfer.PushOptions{}))(t); pushed.Resumed || pushed.WireBytes < checkpointSize {
		t.Errorf("pushed %+v", pushed)
	}
	s.wantWhole(1)
}

func TestARunningPushOutlastsTheNodesRestart(t *testing.T) {
	s := newFixture(t, oneByOne)
	dir := writeFiles(t, map[string][]byte{"weights": noise(1, checkpointSize)})
	pushed := must(s.push(t.Context(), dir, transfer.PushOptions{Timeout: time.Minute, Progress: midway(func() {
		s.stop()
		s.start()
	})}))(t)
	if !pushed.Resumed || pushed.WireBytes > checkpointSize*14/10 {
		t.Errorf("pushed %+v", pushed)
	}
	s.wantWhole(1)
}

func TestRevokingTheTokenEndsAPush(t *testing.T) {
	s := newFixture(t, oneByOne)
	dir := writeFiles(t, map[string][]byte{"weights": noise(1, checkpointSize)})
	_, err := s.push(t.Context(), dir, transfer.PushOptions{Progress: midway(func() { s.revoke(errors.New("revoked")) })})
	if err == nil || !strings.Contains(err.Error(), "revoked") {
		t.Errorf("the push ended with %v", err)
	}
	s.wantWhole(0)
}

func TestAFileThatChangesFailsThePush(t *testing.T) {
	s := newFixture(t, oneByOne)
	dir := writeFiles(t, map[string][]byte{"weights": noise(1, checkpointSize)})
	_, err := s.push(t.Context(), dir, transfer.PushOptions{Progress: midway(func() {
		check(t, os.Chtimes(filepath.Join(dir, "weights"), time.Time{}, time.Now().Add(time.Hour)))
	})})
	if err == nil || !strings.Contains(err.Error(), "changed") {
		t.Errorf("the push ended with %v", err)
	}
	s.wantWhole(0)
}

func TestAPushNeedsOnlyLayer1(t *testing.T) {
	dir := writeFiles(t, map[string][]byte{"m.safetensors": safetensors(1<<20+1, 5)})
	must(newFixture(t, Config{Limits: []string{"layer=1"}}).push(t.Context(), dir, transfer.PushOptions{}))(t)
	if _, err := newFixture(t, Config{Limits: []string{"layer=0"}}).push(t.Context(), dir, transfer.PushOptions{}); err == nil || !strings.Contains(err.Error(), "Layer 1") {
		t.Errorf("the push ended with %v", err)
	}
}
