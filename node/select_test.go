package node_test

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/scheduler"
	"github.com/tensorswap/tswap/session"
)

// tensorsOf reads a safetensors file without the product's parser.
func tensorsOf(t testing.TB, file []byte) tree {
	t.Helper()
	start := 8 + binary.LittleEndian.Uint64(file)
	var header map[string]struct {
		Offsets [2]uint64 `json:"data_offsets"`
	}
	if err := json.Unmarshal(file[8:start], &header); err != nil {
		t.Fatal(err)
	}
	delete(header, "__metadata__")
	tensors := tree{}
	for name, h := range header {
		tensors[name] = file[start+h.Offsets[0] : start+h.Offsets[1]]
	}
	return tensors
}

// safetensors stores tensors in lexical order, as real files do.
func safetensors(tensors tree) []byte {
	var all []synth.Tensor
	for _, name := range slices.Sorted(maps.Keys(tensors)) {
		all = append(all, bytesTensor(name, tensors[name]))
	}
	return synth.Safetensors(all...)
}

func layer(i int) string { return fmt.Sprintf("model.layers.%d.weight", i) }

// shards returns 16 layers in two files, and the tensors themselves.
func shards(size int) (files, tensors tree) {
	files, tensors = tree{"config.json": random(99, 200*kib), "docs/a.json": []byte("a")}, tree{}
	for shard, layers := range [][2]int{{0, 12}, {12, 16}} {
		part := tree{}
		for i := layers[0]; i < layers[1]; i++ {
			part[layer(i)] = random(uint64(i), size)
		}
		files[fmt.Sprintf("model-%d.safetensors", shard)] = safetensors(part)
		maps.Copy(tensors, part)
	}
	return files, tensors
}

func TestSelectedTensorsComeAloneFromAllShards(t *testing.T) {
	t.Parallel()
	files, tensors := shards(mib + 100)
	want := tree{layer(10): tensors[layer(10)], layer(11): tensors[layer(11)], layer(12): tensors[layer(12)], layer(13): tensors[layer(13)]}
	// Kubo's chunks straddle tensors, and a folder of its hides what is a file.
	for profile, slack := range map[model.Profile]int64{model.TensorV1: 8 * kib, model.UnixFSV0: 7 * 256 * kib} {
		origin := newPuppet(t, importBlocks(t, files, profile), script{bitswap: profile == model.UnixFSV0})
		got := get(t, newNode(t), origin.ref(), node.GetOptions{FetchOptions: from(origin), Tensors: []string{"model.layers.1[0-3].*"}})
		if !reflect.DeepEqual(tensorsOf(t, must(os.ReadFile(got.Path))), want) || got.Tensors != 4 {
			t.Errorf("%s: the tensors differ", profile)
		}
		_, sent := origin.log()
		if distinct := slices.Compact(slices.SortedFunc(slices.Values(sent), compareCIDs)); got.WireBytes > want.size()+slack || len(distinct) != len(sent) {
			t.Errorf("%s: %d bytes on the wire for %d; %d blocks, %d distinct", profile, got.WireBytes, want.size(), len(sent), len(distinct))
		}
	}
}

func compareCIDs(a, b cid.Cid) int { return strings.Compare(a.KeyString(), b.KeyString()) }

func TestIncludePicksFiles(t *testing.T) {
	t.Parallel()
	files, _ := shards(100 * kib)
	origin := newPuppet(t, importBlocks(t, files, model.TensorV1), script{})
	got := get(t, newNode(t), origin.ref(), node.GetOptions{FetchOptions: from(origin), Include: []string{"*.json"}})
	tree{"config.json": files["config.json"], "docs/a.json": files["docs/a.json"]}.check(t, got.Path)
	if got.WireBytes > 210*kib {
		t.Errorf("%d bytes on the wire", got.WireBytes)
	}
}

func TestAPatternThatMatchesNothingShowsNearNames(t *testing.T) {
	t.Parallel()
	files, _ := shards(10)
	files["copy/model-0.safetensors"] = files["model-0.safetensors"]
	n := newNode(t)
	ref := share(t, n, files)
	for text, o := range map[string]node.GetOptions{
		`the nearest are "model.layers.13.weight"`: {Tensors: []string{layer(12), "layers.13.weight"}},
		`the nearest are "config.json"`:            {Include: []string{"docs", "confg.json"}},
		"pick the files with --include":            {Tensors: []string{layer(1)}},
	} {
		o.Dir = t.TempDir()
		startGet(t.Context(), t, n, ref, o).fails(t, text)
		if left := must(os.ReadDir(o.Dir)); len(left) > 0 {
			t.Errorf("left %v", left)
		}
	}
}

func TestInspectFetchesLittleMoreThanHeaders(t *testing.T) {
	t.Parallel()
	files, tensors := shards(300 * kib)
	files["cut.safetensors"] = files["model-1.safetensors"][:5000]
	origin := newPuppet(t, importBlocks(t, files, model.TensorV1), script{})
	found := must(newNode(t).Inspect(t.Context(), origin.ref(), from(origin)))
	for _, info := range found.Tensors {
		if !bytes.Equal(files[info.File][info.Offset:][:info.Size], tensors[info.Name]) || info.DType != "U8" || info.Shape[0] != info.Size {
			t.Errorf("%+v", info)
		}
	}
	if len(found.Tensors) != 16 || found.WireBytes > 16*kib || len(found.Warnings) != 1 || !strings.Contains(found.Warnings[0], "cut.safetensors") {
		t.Errorf("%d tensors from %d bytes; warnings %q", len(found.Tensors), found.WireBytes, found.Warnings)
	}
}

// asked returns the names of the parts whose chunks a puppet was asked for, in
// order, with each chunk's number.
func asked(p *puppet, parts tree) (order []string) {
	wanted, _ := p.log()
	for _, w := range wanted {
		for name, data := range parts {
			for chunk := range (len(data) + mib - 1) / mib {
				if bytes.Equal(p.data[w.CID], data[chunk*mib:min(len(data), (chunk+1)*mib)]) {
					order = append(order, fmt.Sprint(name, "#", chunk))
				}
			}
		}
	}
	return order
}

func TestSmallFilesComeFirstAndThenTensorsAsAModelRuns(t *testing.T) {
	t.Parallel()
	const embed, head = "model.embed_tokens.weight", "lm_head.weight"
	parts := tree{head: random(1, kib), embed: random(2, 2*mib+1), layer(2): random(3, kib), layer(10): random(4, mib+1), "tokenizer": random(5, mib+1), "config": random(6, 9)}
	origin := newPuppet(t, importBlocks(t, tree{
		"a.safetensors":  safetensors(tree{head: parts[head], layer(10): parts[layer(10)]}),
		"b.safetensors":  safetensors(tree{embed: parts[embed], layer(2): parts[layer(2)]}),
		"tokenizer.json": parts["tokenizer"], "z.json": parts["config"],
	}, model.TensorV1), script{})
	get(t, newNode(t), origin.ref(), node.GetOptions{FetchOptions: from(origin)})
	want := []string{"config#0", "tokenizer#0", "tokenizer#1", embed + "#0", embed + "#1", embed + "#2", layer(2) + "#0", layer(10) + "#0", layer(10) + "#1", head + "#0"}
	if got := asked(origin, parts); !slices.Equal(got, want) {
		t.Errorf("asked for %v", got)
	}
	if len(origin.tensors) != 4 || len(origin.tensors[0].Chunks) != 3 || !strings.HasSuffix(origin.tensors[0].ID, embed) {
		t.Errorf("the provider was told of %d tensors, the first being %+v", len(origin.tensors), origin.tensors[0])
	}
}

// The draft's example: B and C need A, and D needs C. The names' own order is the
// reverse, so that only the rules can give the right one.
func TestDependenciesOrderBothTheFetchAndTheServing(t *testing.T) {
	t.Parallel()
	parts := tree{"4.A": random(1, kib), "3.B": random(2, kib), "2.C": random(3, kib), "1.D": random(4, kib)}
	dag := importBlocks(t, tree{"": safetensors(parts)}, model.TensorV1)
	// The provider sends nothing of A until all four are wanted, so B and C are in
	// flight together.
	origin := newPuppet(t, dag, script{read: func(p *puppet, n int, _ cid.Cid, block []byte) []byte {
		if n == 3 {
			eventually(t, "all four are wanted", func() bool { return len(asked(p, parts)) == 4 })
		}
		return block
	}})
	rules := []node.Rule{
		{Tensors: "*.A", Priority: new(scheduler.High)},
		{Tensors: "*.[BC]", After: []string{"*.A"}},
		{Tensors: "*.D", Priority: new(scheduler.Low), After: []string{"2.C"}},
	}
	var yielded []string
	for tensor, err := range newNode(t).Tensors(t.Context(), dag.ref(), node.TensorsOptions{FetchOptions: from(origin), Rules: rules}) {
		if err != nil || !bytes.Equal(tensor.Data, parts[tensor.Name]) {
			t.Fatalf("%s: %v", tensor.Name, err)
		}
		yielded = append(yielded, tensor.Name)
	}
	want := []string{"4.A", "2.C", "3.B", "1.D"}
	_, sent := origin.log()
	for i, name := range want {
		if asked(origin, parts)[i] != name+"#0" || !bytes.Equal(dag.data[sent[2+i]], parts[name]) {
			t.Errorf("%s is not number %d to be asked for and served: %v", name, i+1, asked(origin, parts))
		}
	}
	if yielded[0] != "4.A" || slices.Index(yielded, "1.D") < slices.Index(yielded, "2.C") {
		t.Errorf("yielded %v", yielded)
	}
}

func TestATensorsDeadlineOrPriorityMovesItAhead(t *testing.T) {
	t.Parallel()
	files, tensors := shards(kib)
	origin := newPuppet(t, importBlocks(t, files, model.TensorV1), script{})
	rules := []node.Rule{{Tensors: layer(9), Priority: new(scheduler.High)}, {Tensors: layer(15), Deadline: time.Second}, {Tensors: layer(0), Priority: new(scheduler.Low)}}
	for _, err := range newNode(t).Tensors(t.Context(), origin.ref(), node.TensorsOptions{FetchOptions: from(origin), Rules: rules}) {
		if err != nil {
			t.Fatal(err)
		}
	}
	order := asked(origin, tensors)
	if got := []string{order[0], order[1], order[2], order[15]}; !slices.Equal(got, []string{layer(15) + "#0", layer(9) + "#0", layer(1) + "#0", layer(0) + "#0"}) {
		t.Errorf("asked for %v", order)
	}
	if origin.tensors[0].Urgency.Deadline.IsZero() {
		t.Error("the provider was not told the deadline")
	}
}

func TestTensorsYieldsEarlyStopsEarlyAndRefusesCycles(t *testing.T) {
	t.Parallel()
	files, _ := shards(100 * kib)
	origin, n := newPuppet(t, importBlocks(t, files, model.TensorV1), freezeAt(9)), newNode(t)
	for tensor, err := range n.Tensors(t.Context(), origin.ref(), node.TensorsOptions{FetchOptions: from(origin)}) {
		if err != nil || len(tensor.Data) != 100*kib {
			t.Fatal(err)
		}
		break // while the provider holds the rest back
	}
	if state := n.Sessions()[0].State; state != session.Cancelled {
		t.Errorf("the session is %s", state)
	}
	origin.melt()

	cycle := []node.Rule{{Tensors: layer(1), After: []string{layer(2)}}, {Tensors: layer(2), After: []string{layer(1)}}}
	var errs []error
	for _, err := range n.Tensors(t.Context(), origin.ref(), node.TensorsOptions{FetchOptions: from(origin), Rules: cycle}) {
		errs = append(errs, err)
	}
	if len(errs) != 1 || !errors.Is(errs[0], scheduler.ErrCycle) {
		t.Errorf("yielded %v", errs)
	}
}

func TestABlockThatRepeatsIsFetchedOnce(t *testing.T) {
	t.Parallel()
	tied := random(1, mib+9)
	// More lies between the twins than any reader keeps ahead.
	parts := tree{"embed": tied, layer(0): make([]byte, 66*mib), "lm_head": tied, "empty": {}}
	file := safetensors(parts)
	dag := importBlocks(t, tree{"": file}, model.TensorV1)
	for name, fetch := range map[string]func(*node.Node, node.FetchOptions) bool{
		"get": func(n *node.Node, o node.FetchOptions) bool {
			return bytes.Equal(must(os.ReadFile(get(t, n, dag.ref(), node.GetOptions{FetchOptions: o}).Path)), file)
		},
		"cat": func(n *node.Node, o node.FetchOptions) bool {
			return bytes.Equal(must(io.ReadAll(must(n.Open(t.Context(), dag.ref(), o)))), file)
		},
		"tensors": func(n *node.Node, o node.FetchOptions) bool {
			got := tree{}
			for tensor, err := range n.Tensors(t.Context(), dag.ref(), node.TensorsOptions{FetchOptions: o}) {
				got[tensor.Name] = must(tensor.Data, err)
			}
			return maps.EqualFunc(got, parts, bytes.Equal)
		},
	} {
		origin := newPuppet(t, dag, script{})
		if same := fetch(newNode(t), from(origin)); !same || origin.reads() != len(dag.data) {
			t.Errorf("%s: same bytes: %v; %d blocks were sent, of %d", name, same, origin.reads(), len(dag.data))
		}
	}
}
