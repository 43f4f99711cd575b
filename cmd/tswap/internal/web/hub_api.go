package web

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"path"
	"slices"
	"strings"

	"github.com/tensorswap/tswap/node"
)

// maxPathsRequest bounds the body of a paths-info request.
const maxPathsRequest = 1 << 20

// hubEntry is a file or folder as a hub lists it.
type hubEntry struct {
	Type string `json:"type"`
	Path string `json:"path"`
	Size int64  `json:"size"`
	OID  string `json:"oid"`
}

func (s *Site) hubAPI(w http.ResponseWriter, r *http.Request) {
	at, ok := parseHubPath(strings.TrimPrefix(r.URL.EscapedPath(), "/api/models"), "revision", "tree", "paths-info", "refs")
	if !ok {
		writeJSON(w, http.StatusNotFound, map[string]string{"error": "the mirror has no such route"})
		return
	}
	var answer any
	root, err := s.root(w, at)
	switch {
	case err != nil:
	case at.action == "refs":
		main := map[string]string{"name": "main", "ref": "refs/heads/main", "targetCommit": hubID(root)}
		answer = map[string][]any{"branches": {main}, "tags": {}, "converts": {}}
	case at.action == "tree":
		recursive := strings.ToLower(r.URL.Query().Get("recursive"))
		answer, err = s.hubTree(r, root, at.path, recursive == "true" || recursive == "1")
	case at.action == "paths-info":
		answer, err = s.pathsInfo(w, r, root)
	default:
		answer, err = s.modelInfo(r, at.repo, root)
	}
	if err != nil {
		hubFail(w, err)
		return
	}
	writeJSON(w, http.StatusOK, answer)
}

// hubTree lists a folder. It leaves out symlinks, which a hub does not have.
func (s *Site) hubTree(r *http.Request, root, dir string, recursive bool) ([]hubEntry, error) {
	ref, err := entry(root, dir)
	if err != nil {
		return nil, err
	}
	f, err := s.n.Open(r.Context(), ref, s.fetching())
	if err == nil {
		_ = f.Close()
		if dir == "" {
			return nil, hubError{"RepoNotFound", root + " is a file, and a repo must be a folder"}
		}
		return nil, hubError{"EntryNotFound", fmt.Sprintf("%q is a file", dir)}
	}
	if !errors.Is(err, node.ErrNotFile) {
		return nil, err
	}
	list := s.n.List
	if recursive {
		list = s.n.ListAll
	}
	found, err := list(r.Context(), ref, s.fetching())
	entries := []hubEntry{}
	for _, e := range found {
		if e.Type == "directory" {
			e.Size = 0
		}
		if e.Type != "symlink" {
			entries = append(entries, hubEntry{e.Type, path.Join(dir, e.Name), e.Size, hubID(e.CID)})
		}
	}
	return entries, err
}

func (s *Site) modelInfo(r *http.Request, repo, root string) (any, error) {
	entries, err := s.hubTree(r, root, "", true)
	siblings := []map[string]any{}
	for _, e := range entries {
		if e.Type == "file" {
			siblings = append(siblings, map[string]any{"rfilename": e.Path, "size": e.Size, "blobId": e.OID})
		}
	}
	return map[string]any{
		"_id": hubID(root)[:24], "id": repo, "modelId": repo, "sha": hubID(root), "siblings": siblings,
		"private": false, "gated": false, "disabled": false, "downloads": 0, "likes": 0, "tags": []string{},
		"lastModified": "1970-01-01T00:00:00.000Z",
	}, err
}

// pathsInfo takes a form, as Python sends it, or JSON, as JavaScript does.
func (s *Site) pathsInfo(w http.ResponseWriter, r *http.Request, root string) ([]hubEntry, error) {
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
	entries, err := s.hubTree(r, root, "", true)
	return slices.DeleteFunc(entries, func(e hubEntry) bool { return !wanted[e.Path] }), err
}
