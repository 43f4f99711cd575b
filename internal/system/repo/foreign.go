package repo

import (
	"fmt"
	"os"
)

// Check returns an error if the folder is a kubo repo. The two programs have files of the
// same names, such as api, and would break each other. A folder that already has a store
// passes, since what is in that must still open.
func (d Dir) Check() error {
	isKubo := d.has("config") && (d.has("datastore_spec") || d.has("version") && d.has("blocks"))
	if isKubo && !d.has("store") {
		return fmt.Errorf("%s is a kubo repo, and was left untouched; choose another folder, and fetch from kubo as a peer", d)
	}
	return nil
}

func (d Dir) has(name string) bool {
	_, err := os.Lstat(d.file(name))
	return err == nil
}
