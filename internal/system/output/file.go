package output

import (
	"context"
	"io"
)

// WriteFile puts all that write writes into a file at the absolute path final, or else
// leaves that as it was. It calls write only once nothing is in the way.
func WriteFile(ctx context.Context, final string, options Options, write func(io.Writer) error) (Report, error) {
	o, err := OpenFresh(ctx, final, options)
	if err != nil {
		return Report{}, err
	}
	err = o.Create("", 0, nil)
	if err == nil {
		err = write(io.NewOffsetWriter(rootFile{o}, 0))
	}
	if err == nil {
		err = o.Commit()
	}
	if err != nil {
		o.Discard()
	}
	return o.Report(), err
}

// rootFile is an output that is one file.
type rootFile struct{ out *Output }

func (f rootFile) WriteAt(b []byte, offset int64) (int, error) {
	if err := f.out.WriteAt("", b, offset); err != nil {
		return 0, err
	}
	return len(b), nil
}
