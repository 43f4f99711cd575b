package blockstore

import (
	"sync"

	"github.com/ipfs/go-cid"
)

// Reader reads a run of blocks. It keeps open the file in which it found the last one,
// since opening a file costs more than reading a short block from it. So until Release
// it may return a block, checked as ever, from a file that has since been deleted.
//
// Its methods are safe for concurrent use, but one runs at a time.
//
// Deprecated: It is for a node's own use, and keeps working. Use Store.Read.
type Reader struct {
	store *Store
	mu    sync.Mutex
	last  lastFile
}

// Reader returns a Reader, which must be released.
//
// Deprecated: It is for a node's own use, and keeps working. Use Read.
func (s *Store) Reader() *Reader { return &Reader{store: s} }

// Read is Store.Read.
func (r *Reader) Read(c cid.Cid, alloc func(n int) []byte) ([]byte, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.store.read(c, alloc, &r.last)
}

// Release closes the file that is open, if any. The Reader may be used again.
func (r *Reader) Release() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.last.close()
}

// lastFile is the file that was last read, while it is open. A nil one keeps none.
type lastFile struct {
	path string
	file *file
}

// readAt fills buf from the file at path, or fails with io.EOF.
func (l *lastFile) readAt(path string, buf []byte, offset int64) (err error) {
	if l == nil {
		l = new(lastFile)
		defer l.close()
	}
	if l.file == nil || l.path != path {
		l.close()
		if l.file, err = openFile(path); err != nil {
			return err
		}
		l.path = path
	}
	return l.file.readAt(buf, offset)
}

func (l *lastFile) close() {
	if l != nil && l.file != nil {
		l.file.close()
		l.file = nil
	}
}
