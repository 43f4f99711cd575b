package web

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/tensorswap/tswap/node"
)

const copySize = 256 << 10

// hubFile streams a file, verified, as it arrives. Clients check only its size.
func (s *Site) hubFile(w http.ResponseWriter, r *http.Request, at hubPath) {
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		w.Header().Set("Allow", "GET, HEAD")
		http.Error(w, "the mirror is read-only", http.StatusMethodNotAllowed)
		return
	}
	f, err := s.open(w, r, at)
	if err != nil {
		hubFail(w, err)
		return
	}
	defer f.Close()

	h, tag := w.Header(), `"`+hubID(f.CID())+`"`
	h.Set("ETag", tag)
	h.Set("Accept-Ranges", "bytes")
	if r.Header.Get("If-None-Match") == tag {
		w.WriteHeader(http.StatusNotModified)
		return
	}
	wanted := r.Header.Get("Range")
	if guard := r.Header.Get("If-Range"); guard != "" && guard != tag {
		wanted = ""
	}
	offset, length, status := byteRange(wanted, f.Size())
	if status == http.StatusRequestedRangeNotSatisfiable {
		h.Set("Content-Range", fmt.Sprint("bytes */", f.Size()))
		w.WriteHeader(status)
		return
	}
	var body io.Reader = http.NoBody
	if r.Method == http.MethodGet {
		content := f.Range(offset, length)
		defer content.Close()
		// Until the first bytes are here, a failure can still be a status.
		first := bufio.NewReader(content)
		if _, err := first.Peek(1); err != nil && !errors.Is(err, io.EOF) {
			hubFail(w, err)
			return
		}
		body = struct{ io.Reader }{first}
	}
	if status == http.StatusPartialContent {
		h.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", offset, offset+length-1, f.Size()))
	}
	h.Set("Content-Type", "application/octet-stream")
	h.Set("Content-Length", strconv.FormatInt(length, 10))
	w.WriteHeader(status)
	// A body that ends short of its length closes the connection, and the client resumes.
	_, _ = io.CopyBuffer(struct{ io.Writer }{w}, body, make([]byte, min(max(length, 1), copySize)))
}

func (s *Site) open(w http.ResponseWriter, r *http.Request, at hubPath) (*node.File, error) {
	root, err := s.root(w, at)
	if err != nil {
		return nil, err
	}
	ref, err := entry(root, at.path)
	if err != nil {
		return nil, err
	}
	f, err := s.n.Open(r.Context(), ref, s.fetching())
	if errors.Is(err, node.ErrNotFile) {
		err = hubError{"EntryNotFound", err.Error()}
	}
	return f, err
}

// byteRange reads a Range header. Whatever is not one range of bytes gets the whole
// file, as does any range of an empty one: clients probe those with bytes=0-0.
func byteRange(header string, size int64) (offset, length int64, status int) {
	spec, isBytes := strings.CutPrefix(header, "bytes=")
	left, right, isRange := strings.Cut(spec, "-")
	first, noFirst := strconv.ParseUint(left, 10, 63)
	last, noLast := strconv.ParseUint(right, 10, 63)
	switch {
	case !isBytes || !isRange || size == 0 || noFirst != nil && left != "" || noLast != nil && right != "" || left+right == "":
		return 0, size, http.StatusOK
	case left == "":
		first, last = uint64(size)-min(last, uint64(size)), uint64(size)
	case right == "":
		last = uint64(size)
	}
	if last = min(last, uint64(size-1)); first > last {
		return 0, 0, http.StatusRequestedRangeNotSatisfiable
	}
	return int64(first), int64(last - first + 1), http.StatusPartialContent
}
