package node

import (
	"context"
	"io"

	"github.com/tensorswap/tswap/node/internal/failure"
	"github.com/tensorswap/tswap/node/internal/fetch"
	"github.com/tensorswap/tswap/node/internal/read"
	"github.com/tensorswap/tswap/session"
)

// File reads a file of a DAG, fetching and verifying its blocks as they are
// needed, in bounded memory. ReadAt and Range are safe for concurrent use; Read
// and Seek are for one goroutine.
type File struct {
	fetch  *fetch.Fetch
	file   *session.File
	cid    string
	finish func() error

	offset int64
	stream io.ReadCloser // of the bytes from offset, or nil
}

// Open opens the file that ref names. It stays usable until it is closed, ctx
// ends or a read fails. What it fetches is not kept.
func (n *Node) Open(ctx context.Context, ref string, o FetchOptions) (*File, error) {
	f, err := n.startFetch(ctx, ref, o.reading("read"))
	if err != nil {
		return nil, err
	}
	entry, err := read.FileEntry(f)
	if err != nil {
		return nil, f.Finish(err)
	}
	return &File{fetch: f, file: f.File(entry, nil), cid: entry.CID.String(), finish: f.FinishWithSession()}, nil
}

// CID returns the file's own CID.
func (f *File) CID() string { return f.cid }

// Size returns the file's length.
func (f *File) Size() int64 { return f.file.Size() }

// Range returns a reader of up to length bytes from offset. It fetches ahead,
// but never past those bytes.
func (f *File) Range(offset, length int64) io.ReadCloser {
	offset = min(max(offset, 0), f.Size())
	length = min(max(length, 0), f.Size()-offset)
	f.fetch.Expect(length)
	return f.fetch.Reader([]session.Span{{File: f.file, Offset: offset, Size: length, Urgency: f.fetch.Urgency}})
}

// ReadAt implements io.ReaderAt. It fetches nothing ahead.
func (f *File) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.file.ReadAt(p, offset)
	return n, f.fetch.ExplainRead(err)
}

// Read implements io.Reader.
func (f *File) Read(p []byte) (int, error) {
	if f.stream == nil {
		f.stream = f.Range(f.offset, f.Size())
	}
	n, err := f.stream.Read(p)
	f.offset += int64(n)
	return n, err
}

// Seek implements io.Seeker.
func (f *File) Seek(offset int64, whence int) (int64, error) {
	switch whence {
	case io.SeekCurrent:
		offset += f.offset
	case io.SeekEnd:
		offset += f.Size()
	}
	if offset < 0 {
		return f.offset, failure.Invalid("seek to a negative offset")
	}
	if offset != f.offset && f.stream != nil {
		_ = f.stream.Close()
		f.stream = nil
	}
	f.offset = offset
	return offset, nil
}

// Close stops the fetch behind the file.
func (f *File) Close() error {
	_ = f.finish() // a read has returned any error
	return nil
}
