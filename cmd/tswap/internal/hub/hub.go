// Package hub downloads a model's repo from a Hugging Face hub, or from anything
// that answers as one does.
//
// All files come from one commit, and each is checked against the hash that the hub
// lists. The user's token goes to the hub alone, and never follows a redirect.
package hub

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/tensorswap/tswap/internal/address"
)

const (
	defaultEndpoint = "https://huggingface.co"
	maxListing      = 64 << 20 // bytes of one answer from the API
	maxFiles        = 1 << 17
	maxFileSize     = 1 << 45
)

var (
	commitPattern = regexp.MustCompile(`^[0-9a-f]{40,64}$`)
	nextPattern   = regexp.MustCompile(`<([^>]+)>\s*;\s*rel="?next`)
)

// File is a file of a repo.
type File struct {
	Type string `json:"type"`
	Path string `json:"path"`
	Size int64  `json:"size"`
	// OID is its git blob's hash, and LFS.OID, for a large file, its SHA-256.
	OID string `json:"oid"`
	LFS struct {
		OID string `json:"oid"`
	} `json:"lfs"`
}

// Snapshot is a repo at one commit.
type Snapshot struct {
	Repo   string
	Commit string
	Files  []File
}

// Size returns the bytes of all the files.
func (s Snapshot) Size() (total int64) {
	for _, f := range s.Files {
		total += f.Size
	}
	return total
}

// FromEnvironment returns a client for HF_ENDPOINT, with the token in HF_TOKEN or
// else the one that `hf auth login` saved. It heeds the proxy variables.
func FromEnvironment() (*Client, error) {
	token := address.Trim(os.Getenv("HF_TOKEN"))
	if home, err := os.UserHomeDir(); token == "" && err == nil {
		saved, _ := os.ReadFile(filepath.Join(cmp.Or(os.Getenv("HF_HOME"), filepath.Join(home, ".cache", "huggingface")), "token"))
		token = string(saved)
	}
	return New(os.Getenv("HF_ENDPOINT"), token)
}

// New returns a client for the hub at a URL, or for the public hub if that is empty. The
// token may be empty too.
func New(hubURL, token string) (*Client, error) {
	text := cmp.Or(address.Trim(hubURL), defaultEndpoint)
	endpoint, err := url.Parse(strings.TrimRight(text, "/"))
	if err != nil || endpoint.Host == "" || endpoint.Scheme != "http" && endpoint.Scheme != "https" {
		return nil, fmt.Errorf("HF_ENDPOINT is %q, which is not an http or https URL", text)
	}
	return newClient(endpoint, address.Trim(token)), nil
}

// Snapshot lists a repo. Every file is then fetched from the one commit.
func (c *Client) Snapshot(ctx context.Context, repo Repo) (Snapshot, error) {
	api := c.endpoint.String() + "/api/models/" + repo.ID
	var info struct{ SHA string }
	if _, err := c.getJSON(ctx, api+"/revision/"+url.PathEscape(repo.Revision), &info); err != nil {
		return Snapshot{}, err
	}
	if !commitPattern.MatchString(info.SHA) {
		return Snapshot{}, errors.New("the hub named no commit")
	}
	s := Snapshot{Repo: repo.ID, Commit: info.SHA}
	seen := make(map[string]bool)
	for next := api + "/tree/" + s.Commit + "?recursive=true"; next != ""; {
		var page []File
		var err error
		if next, err = c.getJSON(ctx, next, &page); err != nil {
			return Snapshot{}, err
		}
		for _, f := range page {
			safePath := fs.ValidPath(f.Path) && filepath.IsLocal(f.Path) && !strings.Contains(f.Path, `\`)
			if !safePath || f.Size < 0 || f.Size > maxFileSize || seen[f.Path] {
				return Snapshot{}, fmt.Errorf("the hub lists the impossible file %q", f.Path)
			}
			seen[f.Path] = true
			if f.Type == "file" {
				s.Files = append(s.Files, f)
			}
		}
		if len(seen) > maxFiles || len(page) == 0 && next != "" {
			return Snapshot{}, fmt.Errorf("the hub's listing does not end within %d entries", maxFiles)
		}
	}
	return s, nil
}

// getJSON decodes one page of the API. It returns the URL of the next, if there is one.
func (c *Client) getJSON(ctx context.Context, pageURL string, into any) (next string, err error) {
	err = c.retry(ctx, func() (bool, error) {
		return false, c.get(ctx, pageURL, 0, func(resp *http.Response) error {
			body, err := io.ReadAll(io.LimitReader(resp.Body, maxListing))
			if err != nil {
				return err
			}
			if err := json.Unmarshal(body, into); err != nil {
				return permanentError{fmt.Errorf("%s does not answer as a hub does: %w", c.endpoint.Host, err)}
			}
			if link := nextPattern.FindStringSubmatch(resp.Header.Get("Link")); link != nil {
				if u, err := resp.Request.URL.Parse(link[1]); err == nil {
					next = u.String()
				}
			}
			return nil
		})
	})
	return next, err
}
