package mirror

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"path"
	"slices"
	"strings"

	"github.com/tensorswap/tswap/cmd/tswap/internal/web"
	"github.com/tensorswap/tswap/node"
)

// maxPathsRequest bounds the body of a paths-info request.
const maxPathsRequest = 1 << 20

// treeEntry is a file or folder as a hub lists it.
type treeEntry struct {
	Type string `json:"type"`
	Path string `json:"path"`
	Size int64  `json:"size"`
	OID  string `json:"oid"`
}

func (m *Mirror) serveAPI(w http.ResponseWriter, r *http.Request) {
	at, ok := parsePath(strings.TrimPrefix(r.URL.EscapedPath(), "/api/models"), "revision", "tree", "paths-info", "refs")
	if !ok {
		web.WriteError(w, http.StatusNotFound, "the mirror has no such route")
		return
	}
	root, err := m.resolve(w, at)
	if err != nil {
		fail(w, err)
		return
	}
	var answer any
	switch at.action {
	case "refs":
		main := map[string]string{"name": "main", "ref": "refs/heads/main", "targetCommit": gitID(root)}
		answer = map[string][]any{"branches": {main}, "tags": {}, "converts": {}}
	case "tree":
		recursive := strings.ToLower(r.URL.Query().Get("recursive"))
		answer, err = m.list(r, root, at.path, recursive == "true" || recursive == "1")
	case "paths-info":
		answer, err = m.pathsInfo(w, r, root)
	default:
		answer, err = m.modelInfo(r, at.repo, root)
	}
	if err != nil {
		fail(w, err)
		return
	}
	web.WriteJSON(w, http.StatusOK, answer)
}

// list returns a folder's entries. It leaves out symlinks, which a hub does not have.
func (m *Mirror) list(r *http.Request, root, dir string, recursive bool) ([]treeEntry, error) {
	ref, err := refOf(root, dir)
	if err != nil {
		return nil, err
	}
	f, err := m.node.Open(r.Context(), ref, m.policy.FetchOptions())
	if err == nil {
		_ = f.Close()
		if dir == "" {
			return nil, notFoundError{"RepoNotFound", root + " is a file, and a repo must be a folder"}
		}
		return nil, notFoundError{"EntryNotFound", fmt.Sprintf("%q is a file", dir)}
	}
	if !errors.Is(err, node.ErrNotFile) {
		return nil, err
	}
	list := m.node.List
	if recursive {
		list = m.node.ListAll
	}
	found, err := list(r.Context(), ref, m.policy.FetchOptions())
	entries := []treeEntry{}
	for _, e := range found {
		if e.Type == "directory" {
			e.Size = 0
		}
		if e.Type != "symlink" {
			entries = append(entries, treeEntry{e.Type, path.Join(dir, e.Name), e.Size, gitID(e.CID)})
		}
	}
	return entries, err
}

func (m *Mirror) modelInfo(r *http.Request, repo, root string) (any, error) {
	entries, err := m.list(r, root, "", true)
	siblings := []map[string]any{}
	for _, e := range entries {
		if e.Type == "file" {
			siblings = append(siblings, map[string]any{"rfilename": e.Path, "size": e.Size, "blobId": e.OID})
		}
	}
	return map[string]any{
		"_id": gitID(root)[:24], "id": repo, "modelId": repo, "sha": gitID(root), "siblings": siblings,
		"private": false, "gated": false, "disabled": false, "downloads": 0, "likes": 0, "tags": []string{},
		"lastModified": "1970-01-01T00:00:00.000Z",
	}, err
}

// pathsInfo describes the paths that the request names. Python clients send them as a
// form, and JavaScript clients as JSON.
func (m *Mirror) pathsInfo(w http.ResponseWriter, r *http.Request, root string) ([]treeEntry, error) {
	var request struct{ Paths []string }
	var err error
	r.Body = http.MaxBytesReader(w, r.Body, maxPathsRequest)
	if strings.HasPrefix(r.Header.Get("Content-Type"), "application/json") {
		err = json.NewDecoder(r.Body).Decode(&request)
	} else {
		err = r.ParseForm()
		request.Paths = r.Form["paths"]
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", node.ErrInvalid, err)
	}
	wanted := make(map[string]bool)
	for _, p := range request.Paths {
		wanted[strings.Trim(p, "/")] = true
	}
	entries, err := m.list(r, root, "", true)
	return slices.DeleteFunc(entries, func(e treeEntry) bool { return !wanted[e.Path] }), err
}
