package pick

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"path"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/model"
)

type globCase struct{ pattern, yes, no string }

func checkGlobs(t *testing.T, compile func(string) (*Pattern, error), cases []globCase) {
	for _, c := range cases {
		p, err := compile(c.pattern)
		if err != nil {
			t.Errorf("%s: %v", c.pattern, err)
			continue
		}
		for want, names := range map[bool]string{true: c.yes, false: c.no} {
			for name := range strings.SplitSeq(names, " ") {
				if p.Match(name) != want {
					t.Errorf("%s on %q: want %v", c.pattern, name, want)
				}
			}
		}
	}
}

func TestGlob(t *testing.T) {
	checkGlobs(t, Glob, []globCase{
		{"layers.1[0-3].*", "layers.10.mlp.w layers.13.a/b", "layers.1.w layers.14.w m.layers.10.w layersX10.w"},
		{"?", "a 層 \n", "ab"},
		{"[!a-c]", "d !", "a c"},
		{"[]a-]", "] a -", "b"},
		{"[z-a]x", "[z-a]x", "zx ax x"},
		{"*.{q,k{1,2},}_proj", "a.q_proj a.k2_proj a._proj", "a.k_proj"},
		{`a\*\[`, "a*[", "ab["},
		{"w[0]", "w0 w[0]", "w1"},
		{"a[b*", "a[b a[bc", "ab"},
		{"{a,b*", "{a,bc", "a b"},
		{`(a|b)+$^}\`, `(a|b)+$^}\`, "a"},
		{strings.Repeat("*a", 40) + "b", strings.Repeat("a", 40) + "b", strings.Repeat("a", 5000)},
		{strings.Repeat("{a,aa}", 60), strings.Repeat("a", 90), strings.Repeat("a", 121)},
	})
	for _, pattern := range []string{"", "\xff", strings.Repeat("a", maxPattern+1)} {
		if _, err := Glob(pattern); err == nil {
			t.Errorf("%.20q was accepted", pattern)
		}
	}
}

func TestFileGlob(t *testing.T) {
	checkGlobs(t, FileGlob, []globCase{
		{"*.json", "config.json a/b/c.json", "a.jsonl json"},
		{"config.json", "config.json", "a/config.json"},
		{"onnx", "onnx onnx/a onnx/b/c", "onnx2/a a/onnx/b"},
		{"./onnx/", "onnx/a", "onnx"},
		{"/vae/*", "vae/a/b", "a/vae/b"},
		{"**/*.bin", "a.bin a/b/c.bin", "a.txt"},
		{"a/**/b", "a/b a/x/y/b", "a/xb"},
		{"run[1]", "run1/a run[1]/a", "run2/a"},
	})
}

func FuzzGlob(f *testing.F) {
	f.Add(`a*[b-d]?\*`, "axcy*")
	f.Add("{a,[!b]}", "c")
	f.Fuzz(func(t *testing.T, pattern, name string) {
		p, err := Glob(pattern)
		if err != nil {
			return
		}
		Near(pattern, []string{name}, 1)
		// The standard library agrees wherever the two dialects do.
		want, err := path.Match(pattern, name)
		ascii := !strings.ContainsFunc(pattern+name, func(r rune) bool { return r > 0x7f })
		if got := p.Match(name); err == nil && ascii && !strings.ContainsAny(pattern+name, "{!/") && want && !got {
			t.Errorf("%q does not match %q", pattern, name)
		}
	})
}

func manyNames(n int) []string {
	names := []string{"lm_head.weight", "model.embed_tokens.weight"}
	for i := 0; len(names) < n; i++ {
		names = append(names, fmt.Sprintf("model.layers.%d.self_attn.q_proj.weight", i), fmt.Sprintf("model.layers.%d.mlp.up_proj.weight", i))
	}
	return names
}

func TestNear(t *testing.T) {
	names := append(manyNames(100), "lm_head.weight", strings.Repeat("İ", 1000))
	for pattern, want := range map[string]string{
		"layers.12.mlp.*":            "model.layers.12.mlp.up_proj.weight",
		"model.layer.7.self_atn.*":   "model.layers.7.self_attn.q_proj.weight",
		"*.layers.4[0-3].mpl.*":      "model.layers.40.mlp.up_proj.weight",
		"LM_HEAD":                    "lm_head.weight",
		"model.embed_token.{a,bias}": "model.embed_tokens.weight",
	} {
		if got := Near(pattern, names, 3); len(got) != 3 || got[0] != want || got[1] == want {
			t.Errorf("%s: got %q", pattern, got)
		}
	}
	if got := Near("a", []string{"b"}, 5); !slices.Equal(got, []string{"b"}) || Near("a", nil, 5) != nil {
		t.Errorf("with few names: got %q", got)
	}
}

func TestRunOrder(t *testing.T) {
	for _, ordered := range []string{
		`model.embed_tokens.weight model.layers.2.input_layernorm.weight model.layers.2.self_attn.q_proj.weight
		model.layers.2.self_attn.k_proj.weight model.layers.2.self_attn.v_proj.weight model.layers.2.self_attn.o_proj.weight
		model.layers.2.post_attention_layernorm.weight model.layers.2.mlp.gate_proj.weight model.layers.2.mlp.up_proj.weight
		model.layers.2.mlp.down_proj.weight model.layers.10.mlp.gate.weight model.layers.10.mlp.experts.9.up_proj.weight
		model.layers.10.mlp.experts.11.up_proj.weight model.norm.weight lm_head.weight`,
		`tok_embeddings.weight layers.0.attention_norm.weight layers.0.attention.wq.weight layers.0.attention.wo.weight
		layers.0.feed_forward.w1.weight norm.weight output.weight`,
		`transformer.wte.weight transformer.wpe.weight transformer.h.2.ln_1.weight transformer.h.2.attn.c_attn.weight
		transformer.h.2.attn.c_proj.weight transformer.h.2.ln_2.weight transformer.h.2.mlp.c_fc.weight
		transformer.h.10.ln_1.weight transformer.ln_f.weight lm_head.weight`,
		`bert.embeddings.word_embeddings.weight bert.embeddings.position_embeddings.weight bert.embeddings.LayerNorm.weight
		bert.encoder.layer.2.attention.self.query.weight bert.encoder.layer.2.attention.self.key.weight
		bert.encoder.layer.2.attention.output.dense.weight bert.encoder.layer.2.intermediate.dense.weight
		bert.encoder.layer.2.output.dense.weight bert.encoder.layer.2.output.LayerNorm.weight
		bert.encoder.layer.10.output.dense.weight bert.pooler.dense.weight cls.predictions.bias`,
		`shared.weight encoder.embed_tokens.weight encoder.block.2.layer.0.SelfAttention.q.weight
		encoder.block.2.layer.1.DenseReluDense.wi.weight encoder.block.10.layer.0.SelfAttention.q.weight
		encoder.final_layer_norm.weight decoder.block.0.layer.1.EncDecAttention.q.weight decoder.final_layer_norm.weight lm_head.weight`,
		`token_embd.weight rope_freqs.weight blk.2.attn_norm.weight blk.2.attn_q.weight blk.2.attn_output.weight
		blk.2.ffn_norm.weight blk.2.ffn_down.weight blk.10.attn_q.weight output_norm.weight output.weight`,
		`a1 a02 a2 a10 a99999999999999999999999 b data/9 data/10`,
	} {
		want := strings.Fields(ordered)
		names := slices.Clone(want)
		rand.New(rand.NewPCG(1, 2)).Shuffle(len(names), reflect.Swapper(names))
		var got []string
		for _, i := range RunOrder(names) {
			got = append(got, names[i])
		}
		if !slices.Equal(got, want) {
			t.Errorf("got %q\nwant %q", got, want)
		}
	}
	if got := RunOrder([]string{"b", "a", "b", "", "a"}); !slices.Equal(got, []int{3, 1, 4, 0, 2}) {
		t.Errorf("equal names: got %v", got)
	}
}

func TestHeaderAlignsEveryTensor(t *testing.T) {
	tensors := []model.Tensor{
		{Name: "bytes", DType: "U8", Shape: []int64{3}, Size: 3},
		{Name: "\"層\"\x00", DType: "BF16", Shape: []int64{1, 3}, Size: 6},
		{Name: "empty", DType: "F32", Shape: []int64{0}},
		{Name: "scalar", DType: "F64", Shape: []int64{}, Size: 8, Offset: 77},
	}
	header, offsets, err := Header(tensors)
	if err != nil {
		t.Fatal(err)
	}
	file := slices.Concat(header, make([]byte, 3+6+8))
	l, err := model.Parse(bytes.NewReader(file), int64(len(file)))
	if err != nil {
		t.Fatal(err)
	}
	for i, want := range tensors {
		want.Offset = offsets[i]
		if want.Offset%(dtypeBits[want.DType]/8) != 0 || !slices.ContainsFunc(l.Tensors, func(got model.Tensor) bool { return reflect.DeepEqual(got, want) }) {
			t.Errorf("%+v is unaligned, or not among %+v", want, l.Tensors)
		}
	}
}

func TestHeaderRefusesWhatSafetensorsCannotHold(t *testing.T) {
	for cause, tensor := range map[string]model.Tensor{
		`named "a"`:    {Name: "a", DType: "U8", Size: 1},
		`dtype "Q4_K"`: {Name: "b", DType: "Q4_K"},
		"deflated":     {Name: "b", DType: "U8", Size: 1, Encoding: "deflated"},
		"its name":     {Name: "__metadata__", DType: "U8", Size: 1},
		"do not fit":   {Name: "b", DType: "F32", Shape: []int64{1 << 62, 4}},
	} {
		if _, _, err := Header([]model.Tensor{{Name: "a", DType: "U8", Size: 1}, tensor}); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("want %q, got %v", cause, err)
		}
	}
}

func BenchmarkFiftyThousandNames(b *testing.B) {
	names := manyNames(50_000)
	b.Run("Near", func(b *testing.B) {
		for b.Loop() {
			Near("model.layer.1[0-3].self_attention.*", names, 5)
		}
	})
	b.Run("RunOrder", func(b *testing.B) {
		for b.Loop() {
			RunOrder(names)
		}
	})
}
