package web

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/ipfs/go-cid"
)

// hubPath is a request for REPO/ACTION/REVISION/PATH, of which the last three may
// be missing.
type hubPath struct{ repo, action, revision, path string }

// parseHubPath reads an escaped path whose action is one of actions. A repo's ID
// has one or two elements.
func parseHubPath(escaped string, actions ...string) (at hubPath, ok bool) {
	parts := strings.Split(strings.Trim(escaped, "/"), "/")
	for i, part := range parts {
		plain, err := url.PathUnescape(part)
		if parts[i] = plain; err != nil {
			return at, false
		}
	}
	n := min(2, len(parts))
	if len(parts) > 2 && !slices.Contains(actions, parts[2]) || len(parts) == 2 && slices.Contains(actions, parts[1]) {
		n = 1
	}
	rest := slices.Concat(parts[n:], []string{"", ""})
	at = hubPath{strings.Join(parts[:n], "/"), rest[0], rest[1], strings.Trim(strings.Join(rest[2:], "/"), "/")}
	return at, at.repo != "" && (at.action == "" || slices.Contains(actions, at.action))
}

// hubError is an absence that a client may remember for good, so it is never used
// for content that only could not be fetched.
type hubError struct{ code, text string }

func (e hubError) Error() string { return e.text }

// hubID gives a CID the form of a git object's name, which clients insist on.
func hubID(c string) string { return fmt.Sprintf("%.20x", sha256.Sum256([]byte(c))) }

// root returns the CID that a repo and revision name, and sets the commit header.
func (s *Site) root(w http.ResponseWriter, at hubPath) (string, error) {
	var versions []string // the newest last
	if text, ok := strings.CutPrefix(at.repo, "ipfs/"); ok {
		if c, err := cid.Decode(text); err == nil {
			versions = append(versions, c.String())
		}
	}
	if versions == nil {
		pins, err := s.n.Pins()
		if err != nil {
			return "", err
		}
		for _, p := range pins {
			if p.Name == at.repo {
				versions = append(versions, p.CID)
			}
		}
	}
	if versions == nil {
		return "", hubError{"RepoNotFound", fmt.Sprintf("%q is neither ipfs/CID nor the name of a pin", at.repo)}
	}
	for _, c := range slices.Backward(versions) {
		if slices.Contains([]string{"", "main", hubID(c), c}, at.revision) {
			w.Header().Set("X-Repo-Commit", hubID(c))
			return c, nil
		}
	}
	return "", hubError{"RevisionNotFound", fmt.Sprintf("%q has no revision %q; ask for main", at.repo, at.revision)}
}

// entry returns the ref of a path under root.
func entry(root, path string) (string, error) {
	if path != "" && !fs.ValidPath(path) {
		return "", hubError{"EntryNotFound", fmt.Sprintf("%q is not a path", path)}
	}
	// As a URL, a name keeps the spaces at its end.
	return "ipfs://" + root + (&url.URL{Path: "/" + path}).EscapedPath(), nil
}

func hubFail(w http.ResponseWriter, err error) {
	status := statusOf(err)
	absent, ok := errors.AsType[hubError](err)
	if !ok && status == http.StatusNotFound {
		absent, ok = hubError{code: "EntryNotFound"}, true
	}
	if ok {
		status = http.StatusNotFound
		w.Header().Set("X-Error-Code", absent.code)
	}
	// A HEAD has no body, so clients read the reason here.
	w.Header().Set("X-Error-Message", strings.ReplaceAll(strings.Trim(strconv.QuoteToASCII(err.Error()), `"`), `\"`, `'`))
	writeJSON(w, status, map[string]string{"error": err.Error()})
}

func writeJSON(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body)
}
