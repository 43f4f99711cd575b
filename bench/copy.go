package main

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/tensorswap/tswap/internal/rig"
	"github.com/tensorswap/tswap/internal/system/disk"
)

// timeCopy copies m and syncs it, which shows what the disk alone allows.
func timeCopy(r *rig.Rig, m *model) (sample, error) {
	calming := &trial{rig: r, nodes: []node{&ceilingNode{}}}
	if err := calming.calm(m.size, m.path); err != nil {
		return nil, err
	}
	out, buf, began := r.Path("out"), make([]byte, disk.HugePage), time.Now()
	for name := range m.tree {
		if err := copySynced(filepath.Join(m.path, name), filepath.Join(out, name), buf); err != nil {
			return nil, err
		}
	}
	elapsed := time.Since(began).Seconds()
	return sample{seconds: elapsed, speed: float64(m.size) / elapsed}, m.tree.Check(out)
}

// copySynced copies a file, or makes a folder.
func copySynced(from, to string, buf []byte) error {
	info, err := os.Stat(from)
	if err != nil {
		return err
	}
	if info.IsDir() {
		return os.MkdirAll(to, 0o755)
	}
	src, err := os.Open(from)
	if err != nil {
		return err
	}
	defer src.Close()
	if err := os.MkdirAll(filepath.Dir(to), 0o755); err != nil {
		return err
	}
	dst, err := os.Create(to)
	if err != nil {
		return err
	}
	var syncer disk.Syncer
	err = disk.Allocate(dst, info.Size())
	for offset := int64(0); offset < info.Size() && err == nil; offset += int64(len(buf)) {
		chunk := buf[:min(int64(len(buf)), info.Size()-offset)]
		_, err = io.ReadFull(src, chunk)
		if err == nil {
			_, err = dst.Write(chunk)
			disk.StartWriteback(dst, offset, int64(len(chunk)))
			syncer.Wrote(dst, int64(len(chunk)))
		}
	}
	return errors.Join(err, dst.Sync(), syncer.Wait(), dst.Close())
}
