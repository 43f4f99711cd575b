package disk

import (
	"io/fs"
	"os"
)

// Exchange gives each of two paths the other's name, in one step. It fails with
// errors.ErrUnsupported where the system or the file system cannot.
func Exchange(a, b string) error {
	if err := exchange(a, b); err != nil {
		return &os.LinkError{Op: "exchange", Old: a, New: b, Err: err}
	}
	return nil
}

// CheckWritable fails if this process may not write the file at path, or change the
// names in the folder there.
func CheckWritable(path string) error {
	if err := checkWritable(path); err != nil {
		return &fs.PathError{Op: "write", Path: path, Err: err}
	}
	return nil
}
