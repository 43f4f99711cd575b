package output

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"

	"github.com/tensorswap/tswap/internal/system/disk"
)

// local returns a path's name below the staging folder.
func local(path string) (string, error) {
	if path == "" {
		return data, nil
	}
	if !filepath.IsLocal(path) || runtime.GOOS == "windows" && strings.Contains(path, `\`) {
		return "", refuse("%q cannot be a file's name on this system", path)
	}
	return filepath.Join(data, filepath.FromSlash(path)), nil
}

// explain names the file as the user knows it.
func (o *Output) explain(path string, err error) error {
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		err = failed.Err
	}
	switch {
	case err == nil:
		return nil
	case errors.Is(err, syscall.ENAMETOOLONG):
		return refuse("write %q: %v", o.Final(path), err)
	case disk.IsFull(err):
		return fmt.Errorf("write %q: %w; make room and run the same command to go on", o.Final(path), err)
	}
	return fmt.Errorf("write %q: %w", o.Final(path), err)
}

// Mkdir makes a folder. The one above it must have been made.
func (o *Output) Mkdir(path string) error {
	if err := o.checkEntry(path, fs.ModeDir); err != nil {
		return err
	}
	if o.readOnly == nil {
		name, _ := local(path)
		if err := o.root.MkdirAll(name, 0o777); err != nil {
			return o.explain(path, err)
		}
		if err := o.setFolderMode(path); err != nil {
			return o.explain(path, err)
		}
	}
	return o.add(&o.dirs, path)
}

// Keep leaves the Existing file at path as it is, because its caller has found the right
// bytes in it. It reports false if the file is to be written all the same.
func (o *Output) Keep(path string) (bool, error) {
	old, err := o.meet(path)
	// A symlink might point at what a replace removes.
	if old == nil || o.replacesFolder() && !old.Mode().IsRegular() {
		return false, err
	}
	o.mu.Lock()
	lacksExecute := o.executable[path] && old.Mode()&0o111 == 0 && runtime.GOOS != "windows"
	o.mu.Unlock()
	if lacksExecute && o.Overwrites() {
		return false, nil
	}
	if lacksExecute {
		o.warn("%s has the right bytes, and was left as it is: not executable", o.Final(path))
	}
	if o.resumed {
		if err := os.Remove(o.inTemp(path)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return false, err
		}
	}
	return true, o.add(&o.kept, path)
}

// with runs use on a file that is open for that long.
func (o *Output) with(path string, flag int, use func(*os.File) error) error {
	name, err := local(path)
	if err != nil {
		return err
	}
	if o.readOnly != nil {
		return o.readOnly
	}
	f, err := o.root.OpenFile(name, flag, 0o666)
	if err != nil {
		return o.explain(path, err)
	}
	if err := use(f); err != nil {
		_ = f.Close()
		return o.explain(path, err)
	}
	if err := f.Close(); err != nil || flag&os.O_CREATE == 0 {
		return o.explain(path, err)
	}
	return o.add(&o.files, path)
}

// Create makes a file that starts with head, and keeps what an earlier run wrote
// of the rest. Its folder must exist.
func (o *Output) Create(path string, size int64, head []byte) error {
	if err := o.CheckFile(path); err != nil {
		return err
	}
	return o.with(path, os.O_WRONLY|os.O_CREATE, func(f *os.File) error {
		if o.resumed {
			if info, err := f.Stat(); err != nil || info.Size() > size {
				if err := f.Truncate(size); err != nil {
					return err
				}
			}
		}
		if size > int64(len(head)) {
			if err := disk.Allocate(f, size); err != nil {
				return err
			}
		}
		_, err := f.WriteAt(head, 0)
		if len(head) > 0 && int64(len(head)) == size {
			disk.StartWriteback(f, 0, size)
		}
		return err
	})
}

// keptOpen is how many files stay open between writes. A download may have more
// files than the process has descriptors, and the rest are opened each time.
const keptOpen = 128

// shortWrite is the longest write for which Linux caches too little at once.
const shortWrite = 256 << 10

// WriteAt writes into a file that has been created.
func (o *Output) WriteAt(path string, b []byte, offset int64) error {
	write := func(f *os.File) error {
		if _, err := f.WriteAt(b, offset); err != nil {
			return err
		}
		for end := offset + int64(len(b)); offset < end; {
			s := segment{path, offset / segmentSize}
			n := min(end, (s.index+1)*segmentSize) - offset
			offset += n
			if o.filled(s, n) {
				disk.StartWriteback(f, s.index*segmentSize, segmentSize)
				o.syncer.Wrote(f, segmentSize)
			}
		}
		return nil
	}
	if f := o.keptFile(path); f != nil {
		// The page that a run of writes enters next is the one in which this one ends.
		if page := (offset + int64(len(b)) - 1) &^ (disk.HugePage - 1); len(b) > 0 && len(b) <= shortWrite && o.entered(path, page) {
			disk.Gather(f, page)
		}
		return o.explain(path, write(f))
	}
	return o.with(path, os.O_WRONLY, write)
}

// keptFile returns the file at path if it is or can be kept open, or else nil.
func (o *Output) keptFile(path string) *os.File {
	o.mu.Lock()
	defer o.mu.Unlock()
	if f := o.open[path]; f != nil || len(o.open) >= keptOpen {
		return f
	}
	if name, err := local(path); err == nil {
		if f, err := o.root.OpenFile(name, os.O_RDWR, 0); err == nil {
			o.open[path] = f
		}
	}
	return o.open[path]
}

func (o *Output) closeKept() (err error) {
	for path, f := range o.open {
		err = cmp.Or(err, o.explain(path, f.Close()))
	}
	clear(o.open)
	return err
}

// A segment goes to the disk as soon as it is full, so that the disk works while the
// network does and the last sync is short. Blocks lie at odd offsets: sending each by
// itself takes six times the requests.
const segmentSize = 8 << 20

type segment struct {
	path  string
	index int64
}

// filling is the state of a segment that is not full yet.
type filling struct {
	bytes   int64
	entered [segmentSize / disk.HugePage]bool
}

// entered notes a short write to the huge page at offset, and reports whether it is the first.
func (o *Output) entered(path string, offset int64) bool {
	s, page := segment{path, offset / segmentSize}, offset%segmentSize/disk.HugePage
	o.mu.Lock()
	defer o.mu.Unlock()
	state := o.written[s]
	if state.entered[page] {
		return false
	}
	state.entered[page] = true
	o.written[s] = state
	return true
}

// filled counts n more bytes of s as written, and reports whether that is all.
func (o *Output) filled(s segment, n int64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	state := o.written[s]
	state.bytes += n
	if state.bytes < segmentSize {
		o.written[s] = state
		return false
	}
	delete(o.written, s)
	return true
}

// ReadAt fills b with what an earlier run wrote, and reports whether there was
// anything. All zeros counts as nothing, which spares hashing the holes.
func (o *Output) ReadAt(path string, b []byte, offset int64) bool {
	err := o.with(path, os.O_RDONLY, func(f *os.File) error {
		_, err := f.ReadAt(b, offset)
		return err
	})
	return err == nil && slices.ContainsFunc(b, func(c byte) bool { return c != 0 })
}

// ReadSmall returns all that an earlier run left of a file, if that is at most
// limit bytes, or else nil.
func (o *Output) ReadSmall(path string, limit int64, alloc func(int) []byte) (content []byte) {
	err := o.with(path, os.O_RDONLY, func(f *os.File) error {
		info, err := f.Stat()
		if err == nil && info.Mode().IsRegular() && info.Size() <= limit {
			content = alloc(int(info.Size()))
			_, err = f.ReadAt(content, 0)
		}
		return err
	})
	if err != nil {
		return nil
	}
	return content
}

// Symlink has Ready make a symlink, and reports false if it will not because the
// target could lie outside the download. Whoever later read or shared the folder
// would follow such a link.
func (o *Output) Symlink(path, target string) bool {
	// Going up is safe only through real folders, so only before going down.
	up, down := strings.Count(path, "/"), false
	for element := range strings.SplitSeq(target, "/") {
		switch {
		case element == ".." && (down || up == 0):
			return false
		case element == "..":
			up--
		case element != "." && element != "":
			down = true
		}
	}
	if path == "" || target == "" || target[0] == '/' || strings.ContainsAny(target, "\\:\x00") {
		return false
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.symlinks[path] = target
	return true
}
