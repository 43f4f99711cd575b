// Package synth makes safetensors models for the demo, the benchmark and tests.
//
// A weight depends only on the seed, its tensor's name and its position, so the
// same Spec always gives the same file, and a variant differs from its base
// exactly where the Spec says.
package synth

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"strings"
)

// Layers is how many decoder layers a Llama-like model has, at every size.
const Layers = 16

// MinSize is the smallest Spec.Size.
const MinSize = 64 << 10

// Spec describes a model of BF16 weights drawn from N(0, 0.02²).
type Spec struct {
	// Size is the file's size: within 1% from 1 MiB up.
	Size int64
	Seed uint64

	// Tensors, if not zero, replaces Size and the Llama shapes with that many
	// vectors of TensorSize bytes, named model.layers.N.weight.
	Tensors    int
	TensorSize int64

	// The rest make a later version of the model that the fields above describe.

	// Retrained lists layers whose weights are drawn afresh. The header notes
	// them, and so is longer.
	Retrained []int
	// Nudged is the share of weights, from 0 to 1, that move by one unit in the
	// last place, as in a training step.
	Nudged float64
	// FineTune adds noise to every weight, with this share of the weights' own
	// standard deviation. Full fine-tunes lie around 0.01 to 0.1.
	FineTune float64
}

// LayerPrefix starts the name of each tensor of a layer.
func LayerPrefix(layer int) string { return fmt.Sprintf("model.layers.%d.", layer) }

// LayerSize returns how many bytes of weights a layer has.
func (s Spec) LayerSize(layer int) int64 {
	var size int64
	prefix := LayerPrefix(layer)
	for _, e := range s.entries() {
		if strings.HasPrefix(e.name, prefix) {
			size += e.size
		}
	}
	return size
}

// Write creates or replaces the file path. A failed write leaves no file.
func Write(path string, s Spec) error {
	if err := s.check(); err != nil {
		return err
	}
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	if err := errors.Join(Stream(f, s), f.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}

// Stream writes the model to w, in memory that does not grow with its size.
func Stream(w io.Writer, s Spec) error {
	if err := s.check(); err != nil {
		return err
	}
	entries := s.entries()
	metadata := map[string]string{"format": "pt"}
	if len(s.Retrained) > 0 {
		metadata["retrained_layers"] = fmt.Sprint(s.Retrained)
	}
	buf := make([]byte, 1<<20)
	out := bufio.NewWriterSize(w, len(buf)/4)
	if _, err := out.Write(header(entries, metadata)); err != nil {
		return err
	}
	for _, e := range entries {
		src := newWeights(s, e.name)
		for left := e.size; left > 0; {
			n := min(left, int64(len(buf)))
			src.fill(buf[:(n+7)&^7])
			if _, err := out.Write(buf[:n]); err != nil {
				return err
			}
			left -= n
		}
	}
	return out.Flush()
}

func (s Spec) check() error {
	layers := Layers
	if s.Tensors != 0 {
		layers = s.Tensors
	}
	switch {
	case s.Tensors == 0 && s.Size < MinSize:
		return fmt.Errorf("a generated model has at least %d bytes, not %d", MinSize, s.Size)
	case s.Tensors < 0 || s.Tensors > 0 && (s.TensorSize <= 0 || s.TensorSize%2 != 0):
		return fmt.Errorf("cannot generate %d BF16 tensors of %d bytes", s.Tensors, s.TensorSize)
	case !(s.Nudged >= 0 && s.Nudged <= 1):
		return fmt.Errorf("the share of nudged weights is %v, not from 0 to 1", s.Nudged)
	case !(s.FineTune >= 0):
		return fmt.Errorf("the fine-tune's noise is %v, not 0 or more", s.FineTune)
	case slices.ContainsFunc(s.Retrained, func(l int) bool { return l < 0 || l >= layers }):
		return fmt.Errorf("cannot retrain layers %v of %d", s.Retrained, layers)
	}
	return nil
}

// entries lists the tensors in the order of their names, as real files do.
func (s Spec) entries() []entry {
	var entries []entry
	add := func(name string, shape ...int64) {
		size := int64(2)
		for _, d := range shape {
			size *= d
		}
		entries = append(entries, entry{name, "BF16", shape, size})
	}
	for i := range s.Tensors {
		add(LayerPrefix(i)+"weight", s.TensorSize/2)
	}
	if s.Tensors == 0 {
		hidden, inner, vocab := dimensions(s.Size)
		for i := range Layers {
			p := LayerPrefix(i)
			add(p+"input_layernorm.weight", hidden)
			add(p+"post_attention_layernorm.weight", hidden)
			for _, proj := range []string{"q", "k", "v", "o"} {
				add(p+"self_attn."+proj+"_proj.weight", hidden, hidden)
			}
			add(p+"mlp.gate_proj.weight", inner, hidden)
			add(p+"mlp.up_proj.weight", inner, hidden)
			add(p+"mlp.down_proj.weight", hidden, inner)
		}
		add("model.embed_tokens.weight", vocab, hidden)
		add("model.norm.weight", hidden)
		add("lm_head.weight", vocab, hidden)
	}
	slices.SortFunc(entries, func(a, b entry) int { return strings.Compare(a.name, b.name) })
	return entries
}

// dimensions gives the layers up to nine tenths of size, in Llama's proportions,
// and the vocabulary the rest.
func dimensions(size int64) (hidden, inner, vocab int64) {
	const headerSize = 15 << 10 // roughly
	weights := max(size-headerSize, 0) / 2
	hidden = max(int64(math.Sqrt(0.9*float64(weights)/Layers/(4+3*2.75)))&^7, 8)
	inner = hidden * 11 / 4
	left := weights - Layers*hidden*(4*hidden+3*inner+2) - hidden
	return hidden, inner, left / (2 * hidden)
}
