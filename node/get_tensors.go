package node

import (
	"path"
	"strings"

	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node/internal/plan/pick"
	"github.com/tensorswap/tswap/session"
)

// selection is some tensors, laid out as a safetensors file of their own.
type selection struct {
	tensors  []tensor
	header   []byte
	offsets  []int64 // of each tensor in that file
	size     int64
	warnings []string
}

func (f *fetch) selectTensors(root session.Entry, globs, include *globs) (s selection, err error) {
	var files []*modelFile
	if files, s.warnings, err = f.models(root, include); err != nil {
		return s, err
	}
	if s.tensors, err = choose(files, globs); err != nil {
		return s, err
	}
	if s.tensors, err = distinct(s.tensors); err != nil {
		return s, err
	}
	plain := make([]model.Tensor, len(s.tensors))
	for i, t := range s.tensors {
		plain[i] = t.Tensor
		s.size += t.Size
	}
	s.header, s.offsets, err = pick.Header(plain)
	s.size += int64(len(s.header))
	return s, err
}

// selectionName is what a selection is called unless its user says.
func (f *fetch) selectionName() string {
	name := f.ref.Name()
	return strings.TrimSuffix(name, path.Ext(name)) + "-tensors.safetensors"
}

// writeTensors writes the tensors that match into one safetensors file.
func (d *download) writeTensors(globs *globs) error {
	if err := d.openOutput(d.selectionName(), false); err != nil {
		return err
	}
	s, err := d.selectTensors(d.root, globs, d.include)
	if err != nil {
		return err
	}
	for _, w := range s.warnings {
		d.warn("%s", w)
	}
	d.Expect(s.size)
	if err := d.out.CheckSpace(s.size); err != nil {
		return err
	}
	if err := d.out.Create("", s.size, s.header); err != nil {
		return err
	}
	d.Advance(int64(len(s.header)))
	d.got.Files, d.got.Tensors = 1, len(s.tensors)

	spans := make([]session.Span, len(s.tensors))
	for i, t := range s.tensors {
		shift := s.offsets[i] - t.Offset
		spans[i] = d.tensorSpan(t, d.base)
		spans[i].Keeps = true
		spans[i].Put = func(p session.Piece) error { return d.place("", p, p.Offset+shift) }
		if d.out.Resumed() {
			spans[i].Resume = func(b []byte, offset int64) bool { return d.out.ReadAt("", b, offset+shift) }
		}
	}
	return d.Fetch(spans)
}
