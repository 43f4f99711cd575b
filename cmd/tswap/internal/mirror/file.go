package mirror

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

// serveFile streams a file as it arrives. The node has verified every byte, which
// matters because clients check only the size.
func (m *Mirror) serveFile(w http.ResponseWriter, r *http.Request, at repoPath) {
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		w.Header().Set("Allow", "GET, HEAD")
		http.Error(w, "the mirror is read-only", http.StatusMethodNotAllowed)
		return
	}
	f, err := m.open(w, r, at)
	if err != nil {
		fail(w, err)
		return
	}
	defer f.Close()

	h := w.Header()
	tag := `"` + gitID(f.CID()) + `"`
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
		// Wait for the first bytes before sending the status, so that a fetch that fails
		// at once is reported as an error.
		first := bufio.NewReader(content)
		if _, err := first.Peek(1); err != nil && !errors.Is(err, io.EOF) {
			fail(w, err)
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

func (m *Mirror) open(w http.ResponseWriter, r *http.Request, at repoPath) (*node.File, error) {
	root, err := m.resolve(w, at)
	if err != nil {
		return nil, err
	}
	ref, err := refOf(root, at.path)
	if err != nil {
		return nil, err
	}
	f, err := m.node.Open(r.Context(), ref, m.policy.FetchOptions())
	if errors.Is(err, node.ErrNotFile) {
		err = notFoundError{"EntryNotFound", err.Error()}
	}
	return f, err
}

// byteRange reads a Range header. Whatever is not one range of bytes gets the whole
// file, as does any range of an empty one: clients probe those with bytes=0-0.
func byteRange(header string, size int64) (offset, length int64, status int) {
	spec, isBytes := strings.CutPrefix(header, "bytes=")
	left, right, isRange := strings.Cut(spec, "-")
	first, firstErr := strconv.ParseUint(left, 10, 63)
	last, lastErr := strconv.ParseUint(right, 10, 63)
	malformed := firstErr != nil && left != "" || lastErr != nil && right != "" || left+right == ""
	switch {
	case !isBytes || !isRange || malformed || size == 0:
		return 0, size, http.StatusOK
	case left == "": // the last so many bytes
		first = uint64(size) - min(last, uint64(size))
		last = uint64(size)
	case right == "":
		last = uint64(size)
	}
	last = min(last, uint64(size-1))
	if first > last {
		return 0, 0, http.StatusRequestedRangeNotSatisfiable
	}
	return int64(first), int64(last - first + 1), http.StatusPartialContent
}
