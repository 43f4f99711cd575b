package download

import (
	"github.com/tensorswap/tswap/node/internal/plan"
	"github.com/tensorswap/tswap/session"
)

// writeTensors writes the tensors that match into one safetensors file.
func (d *download) writeTensors() error {
	f := d.fetch
	if err := d.openOutput(plan.SelectionName(f.Ref), false); err != nil {
		return err
	}
	selection, err := plan.Select(f, d.root, d.options.Tensors, d.options.Include)
	if err != nil {
		return err
	}
	for _, warning := range selection.Warnings {
		d.warn("%s", warning)
	}
	f.Expect(selection.Size)
	if err := d.out.CheckSpace(selection.Size); err != nil {
		return err
	}
	if err := d.out.Create("", selection.Size, selection.Header); err != nil {
		return err
	}
	f.Advance(int64(len(selection.Header)))
	d.result.Files = 1
	d.result.Tensors = len(selection.Tensors)

	spans := make([]session.Span, len(selection.Tensors))
	for i, t := range selection.Tensors {
		shift := selection.Offsets[i] - t.Offset // from the source file to the output
		spans[i] = plan.TensorSpan(f, t, d.base)
		spans[i].Keeps = true
		spans[i].Put = func(p session.Piece) error { return d.put("", p, p.Offset+shift) }
		if d.out.Resumed() {
			spans[i].Resume = func(b []byte, offset int64) bool { return d.out.ReadAt("", b, offset+shift) }
		}
	}
	return f.Fetch(spans)
}
