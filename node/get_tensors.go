package node

import (
	"path"
	"strings"

	"github.com/tensorswap/tswap/internal/pick"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/session"
)

// writeTensors writes the tensors that match into one safetensors file.
func (d *download) writeTensors(globs *globs) error {
	name := d.ref.Name()
	if err := d.openOutput(strings.TrimSuffix(name, path.Ext(name))+"-tensors.safetensors", false); err != nil {
		return err
	}
	files, warnings, err := d.models(d.root, d.include)
	if err != nil {
		return err
	}
	for _, w := range warnings {
		d.warn("%s", w)
	}
	chosen, err := choose(files, globs)
	if err != nil {
		return err
	}
	if chosen, err = distinct(chosen); err != nil {
		return err
	}
	plain := make([]model.Tensor, len(chosen))
	var size int64
	for i, t := range chosen {
		plain[i] = t.Tensor
		size += t.Size
	}
	header, offsets, err := pick.Header(plain)
	if err != nil {
		return err
	}
	size += int64(len(header))
	d.Expect(size)
	if err := d.out.CheckSpace(size); err != nil {
		return err
	}
	if err := d.out.Create("", size, header); err != nil {
		return err
	}
	d.Advance(int64(len(header)))
	d.got.Files, d.got.Tensors = 1, len(chosen)

	spans := make([]session.Span, len(chosen))
	for i, t := range chosen {
		shift := offsets[i] - t.Offset
		spans[i] = d.tensorSpan(t, d.base)
		spans[i].Keeps = true
		spans[i].Put = func(p session.Piece) error { return d.place("", p, p.Offset+shift) }
		if d.out.Resumed() {
			spans[i].Resume = func(b []byte, offset int64) bool { return d.out.ReadAt("", b, offset+shift) }
		}
	}
	return d.Fetch(spans)
}
