package download

import (
	"os"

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
	f.Advance(int64(len(selection.Header)))
	d.result.Files = 1
	d.result.Tensors = len(selection.Tensors)

	existing, size := d.out.Existing("")
	if existing != nil {
		defer existing.Close()
	}
	alike := existing != nil && size == selection.Size && holdsAt(existing, selection.Header, 0)
	if alike && !d.out.Overwrites() {
		return d.confirmTensors(selection, existing)
	}
	if err := d.out.CheckFile(""); err != nil {
		return err
	}
	if err := d.out.CheckSpace(selection.Size); err != nil {
		return err
	}
	if err := d.out.Create("", selection.Size, selection.Header); err != nil {
		return err
	}
	put := func(p session.Piece, offset int64) error { return d.put("", p, offset) }
	switch {
	case d.out.Resumed():
		return d.fetchTensors(selection, put, func(b []byte, offset int64) bool { return d.out.ReadAt("", b, offset) })
	case alike:
		copyPiece := func(p session.Piece, offset int64) error {
			p.InPlace = false // it is in the old file
			return put(p, offset)
		}
		return d.fetchTensors(selection, copyPiece, readerOf(existing))
	}
	return d.fetchTensors(selection, put, nil)
}

// confirmTensors keeps a file that cannot be overwritten if it is the selection, and fails
// at the first piece that is not.
func (d *download) confirmTensors(selection plan.Selection, existing *os.File) error {
	confirm := func(p session.Piece, offset int64) error {
		if !p.InPlace && !holdsAt(existing, p.Data, offset) {
			return d.out.CheckFile("")
		}
		return d.record("", p, offset)
	}
	if err := d.fetchTensors(selection, confirm, readerOf(existing)); err != nil {
		return err
	}
	_, err := d.out.Keep("")
	return err
}

func readerOf(file *os.File) func([]byte, int64) bool {
	return func(b []byte, offset int64) bool {
		_, err := file.ReadAt(b, offset)
		return err == nil
	}
}

// fetchTensors gives put each piece of the selection. read, unless nil, offers bytes that may
// spare a fetch. Both take offsets in the output.
func (d *download) fetchTensors(selection plan.Selection, put func(session.Piece, int64) error, read func([]byte, int64) bool) error {
	spans := make([]session.Span, len(selection.Tensors))
	for i, t := range selection.Tensors {
		shift := selection.Offsets[i] - t.Offset // from the source file to the output
		spans[i] = plan.TensorSpan(d.fetch, t, d.base)
		spans[i].Keeps = true
		spans[i].Put = func(p session.Piece) error { return put(p, p.Offset+shift) }
		if read != nil {
			spans[i].Resume = func(b []byte, offset int64) bool { return read(b, offset+shift) }
		}
	}
	return d.fetch.Fetch(spans)
}
