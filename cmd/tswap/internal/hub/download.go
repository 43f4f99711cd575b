package hub

import (
	"cmp"
	"context"
	"crypto/sha1"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// downloads is how many files are fetched at once.
const downloads = 4

// Download fetches a snapshot's files into dir, going on from whatever is there,
// and checks each against the hub's hash. It keeps done up to date.
func (c *Client) Download(ctx context.Context, s Snapshot, dir string, done *atomic.Int64) error {
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(downloads)
	for _, f := range s.Files {
		g.Go(func() error {
			address := c.endpoint.String() + (&url.URL{Path: "/" + s.Repo + "/resolve/" + s.Commit + "/" + f.Path}).EscapedPath()
			if err := c.download(ctx, address, f, filepath.Join(dir, filepath.FromSlash(f.Path)), done); err != nil {
				return fmt.Errorf("%q: %w", f.Path, err)
			}
			return nil
		})
	}
	return g.Wait()
}

// partial is a file being downloaded, and the hash of what it holds.
type partial struct {
	File
	out  *os.File
	sum  hash.Hash
	have int64
	done *atomic.Int64
}

func (p *partial) Write(b []byte) (int, error) {
	n, err := p.out.Write(b)
	p.count(b[:n])
	if err != nil {
		err = permanentError{err}
	}
	return n, err
}

// count counts b as part of the file, and adds it to the hash.
func (p *partial) count(b []byte) {
	p.sum.Write(b)
	p.have += int64(len(b))
	p.done.Add(int64(len(b)))
}

// reset starts the count and the hash again. A hub lists the SHA-256 of a large file,
// and git's blob hash of any other.
func (p *partial) reset() {
	p.done.Add(-p.have)
	p.have = 0
	if p.LFS.OID != "" {
		p.sum = sha256.New()
		return
	}
	p.sum = sha1.New()
	fmt.Fprintf(p.sum, "blob %d\x00", p.Size)
}

// restart empties the file.
func (p *partial) restart() error {
	p.reset()
	if err := p.out.Truncate(0); err != nil {
		return permanentError{err}
	}
	_, err := p.out.Seek(0, io.SeekStart)
	return err
}

func (c *Client) download(ctx context.Context, address string, f File, path string, done *atomic.Int64) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	out, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	defer out.Close()
	p := &partial{File: f, out: out, done: done}
	p.reset()
	for buffer := make([]byte, 256<<10); ctx.Err() == nil; {
		n, err := out.Read(buffer)
		p.count(buffer[:n])
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
	}
	// What an earlier run left may be damaged. So if a resumed file has the wrong hash,
	// download it once more from the start.
	for resumed := p.have > 0; ; resumed = false {
		var furthest int64
		if err := c.retry(ctx, func() (bool, error) {
			err := c.fetchRest(ctx, address, p)
			progress := p.have > furthest
			furthest = max(furthest, p.have)
			return progress, err
		}); err != nil {
			return err
		}
		want := cmp.Or(p.LFS.OID, p.OID)
		if p.have == p.Size && hex.EncodeToString(p.sum.Sum(nil)) == want {
			return out.Close()
		}
		if err := p.restart(); err != nil {
			return err
		}
		if !resumed {
			return errors.New("what the hub sent does not match the hash that it lists")
		}
	}
}

// fetchRest makes one request for what p still lacks.
func (c *Client) fetchRest(ctx context.Context, address string, p *partial) error {
	if p.have >= p.Size {
		return nil
	}
	return c.get(ctx, address, p.have, func(resp *http.Response) error {
		if resp.StatusCode == http.StatusOK {
			if err := p.restart(); err != nil {
				return err
			}
		} else if !strings.HasPrefix(resp.Header.Get("Content-Range"), fmt.Sprintf("bytes %d-", p.have)) {
			return permanentError{errors.New("the hub sent another range than was asked for")}
		}
		_, err := io.CopyN(p, resp.Body, p.Size-p.have)
		if errors.Is(err, io.EOF) {
			return io.ErrUnexpectedEOF
		}
		return err
	})
}
