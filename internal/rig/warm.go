package rig

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/tensorswap/tswap/internal/system/disk"
)

// maxWarm keeps Warm from reading a model that is unlikely to fit in memory.
const maxWarm = 16 << 30

// Warm reads the programs, and the files at or beneath paths, into the page cache. Some
// virtual machines evict what has lain idle for a minute, however much memory is free.
func (r *Rig) Warm(paths ...string) error {
	self, err := os.Executable()
	left, buf := int64(maxWarm), make([]byte, 1<<20)
	read := func(path string, _ fs.DirEntry, err error) error {
		var info fs.FileInfo
		if err == nil {
			info, err = os.Stat(path)
		}
		// A sparse file is one that a database has yet to fill.
		if err == nil && info.Mode().IsRegular() && disk.Used(info) >= info.Size()/2 && info.Size() <= left {
			left -= info.Size()
			err = readThrough(path, buf)
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil // a daemon has just removed it
		}
		return err
	}
	for _, path := range append([]string{self, r.programs.Tswap, r.programs.Kubo}, paths...) {
		err = errors.Join(err, filepath.WalkDir(path, read))
	}
	return err
}

func readThrough(path string, buf []byte) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	for err == nil {
		_, err = f.Read(buf)
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return errors.Join(err, f.Close())
}
