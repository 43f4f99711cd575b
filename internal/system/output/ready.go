package output

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
)

// Ready ends the naming of a folder's entries, and makes the checks that need them all.
func (o *Output) Ready() error {
	var made []string
	for path, target := range o.symlinks {
		if err := o.makeSymlink(path, target, &made); err != nil {
			return err
		}
	}
	clear(o.symlinks)
	if o.old == nil || !o.old.IsDir() || o.options.Replace {
		return nil
	}
	return o.checkLeftovers()
}

func (o *Output) makeSymlink(path, target string, made *[]string) error {
	name, err := local(path)
	if err != nil {
		return err
	}
	if old, _ := o.meet(path); old != nil && !o.options.Replace {
		if oldTarget, err := os.Readlink(o.inTarget(path)); err == nil && oldTarget == target {
			return o.add(&o.kept, path)
		}
	}
	if err := o.checkEntry(path, fs.ModeSymlink); err != nil {
		return err
	}
	err = o.root.Symlink(target, name)
	if errors.Is(err, fs.ErrExist) {
		return refuse("this file system takes the name of the symlink %q for another of the download's", path)
	}
	if err != nil {
		return o.explain(path, err)
	}
	return o.add(made, path)
}

// recheck fails if what was found at the destination has stopped being true during the download.
func (o *Output) recheck() error {
	for _, path := range o.kept {
		then := o.met[path]
		now, err := os.Lstat(o.inTarget(path))
		if err != nil || !os.SameFile(then, now) || now.Size() != then.Size() || !now.ModTime().Equal(then.ModTime()) {
			return fmt.Errorf("%s has changed since it was checked; run the same command", o.Final(path))
		}
	}
	if o.replacesFolder() {
		return o.checkRemovable()
	}
	return nil
}
