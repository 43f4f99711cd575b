// Package mirror answers Hugging Face clients as a hub does, with a node's content.
//
// A repo is either ipfs/CID or the name of a pin. Clients remember a 404 for good, so
// the mirror gives one only for what does not exist, and never for what it could not
// fetch. docs/reference/http.md lists the routes.
package mirror

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/cmd/tswap/internal/web"
	"github.com/tensorswap/tswap/node"
)

// APIPrefix starts the paths that API answers.
const APIPrefix = "/api/models/"

// gitIDLen is the number of hex digits in the name of a git object.
const gitIDLen = 40

// Mirror serves one node's content.
type Mirror struct {
	node   *node.Node
	policy web.Policy
}

// New returns a mirror that fetches as policy allows.
func New(n *node.Node, policy web.Policy) *Mirror { return &Mirror{node: n, policy: policy} }

// API returns the handler that lists repos.
func (m *Mirror) API() http.Handler { return http.HandlerFunc(m.serveAPI) }

// Files returns a handler that serves a repo's files, and passes every other request
// to next. A ServeMux cannot tell these from the gateway's: both may start /ipfs/CID.
func (m *Mirror) Files(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asksForBlocks := r.URL.Query().Has("format") || strings.Contains(r.Header.Get("Accept"), "application/vnd.ipld.")
		at, ok := parsePath(r.URL.EscapedPath(), "resolve", "raw")
		// Many folders on IPFS are called raw, so that action counts only before a
		// revision that looks like a hub's.
		hubRevision := at.revision == "main" || len(at.revision) == gitIDLen
		asksForFile := at.action == "resolve" && at.revision != "" || hubRevision
		if ok && asksForFile && !asksForBlocks {
			m.serveFile(w, r, at)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// repoPath is a request's path, REPO/ACTION/REVISION/PATH. The last three may be
// missing.
type repoPath struct{ repo, action, revision, path string }

// parsePath reads an escaped path whose action is one of actions. A repo's ID
// has one or two elements.
func parsePath(escaped string, actions ...string) (at repoPath, ok bool) {
	parts := strings.Split(strings.Trim(escaped, "/"), "/")
	for i, part := range parts {
		plain, err := url.PathUnescape(part)
		if err != nil {
			return at, false
		}
		parts[i] = plain
	}
	n := min(2, len(parts)) // the number of elements in the repo's ID
	if len(parts) > 2 && !slices.Contains(actions, parts[2]) || len(parts) == 2 && slices.Contains(actions, parts[1]) {
		n = 1
	}
	rest := slices.Concat(parts[n:], []string{"", ""})
	at = repoPath{strings.Join(parts[:n], "/"), rest[0], rest[1], strings.Trim(strings.Join(rest[2:], "/"), "/")}
	return at, at.repo != "" && (at.action == "" || slices.Contains(actions, at.action))
}

// notFoundError is a repo, revision or file that does not exist. code tells clients
// which of the three.
type notFoundError struct{ code, text string }

func (e notFoundError) Error() string { return e.text }

// gitID hashes a CID into the form of a git object's name, which clients require.
func gitID(c string) string { return fmt.Sprintf("%.20x", sha256.Sum256([]byte(c))) }

// resolve returns the CID that a repo and revision name, and sets the commit header.
func (m *Mirror) resolve(w http.ResponseWriter, at repoPath) (string, error) {
	var versions []string // the newest last
	if text, ok := strings.CutPrefix(at.repo, "ipfs/"); ok {
		if c, err := cid.Decode(text); err == nil {
			versions = append(versions, c.String())
		}
	}
	if versions == nil {
		pins, err := m.node.Pins()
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
		return "", notFoundError{"RepoNotFound", fmt.Sprintf("%q is neither ipfs/CID nor the name of a pin", at.repo)}
	}
	for _, c := range slices.Backward(versions) {
		if slices.Contains([]string{"", "main", gitID(c), c}, at.revision) {
			w.Header().Set("X-Repo-Commit", gitID(c))
			return c, nil
		}
	}
	return "", notFoundError{"RevisionNotFound", fmt.Sprintf("%q has no revision %q; ask for main", at.repo, at.revision)}
}

// refOf returns the ref of a path under root.
func refOf(root, path string) (string, error) {
	if path != "" && !fs.ValidPath(path) {
		return "", notFoundError{"EntryNotFound", fmt.Sprintf("%q is not a path", path)}
	}
	// Written as a URL, a ref keeps any spaces at the end of the file's name.
	return "ipfs://" + root + (&url.URL{Path: "/" + path}).EscapedPath(), nil
}

// fail answers with an error in the form that hub clients expect.
func fail(w http.ResponseWriter, err error) {
	status := web.SiteStatus(err)
	if absent, ok := errors.AsType[notFoundError](err); ok {
		status = http.StatusNotFound
		w.Header().Set("X-Error-Code", absent.code)
	} else if status == http.StatusNotFound {
		w.Header().Set("X-Error-Code", "EntryNotFound")
	}
	// The answer to a HEAD has no body, so clients read the reason in a header.
	ascii := strings.Trim(strconv.QuoteToASCII(err.Error()), `"`)
	w.Header().Set("X-Error-Message", strings.ReplaceAll(ascii, `\"`, `'`))
	web.WriteError(w, status, err.Error())
}
