package hub

import (
	"cmp"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/tensorswap/tswap/internal/address"
)

// scheme starts the name of a repo on a hub.
const scheme = "hf://"

var (
	repoPattern = regexp.MustCompile(`^(\w[\w.-]{0,95}/)?\w[\w.-]{0,95}$`)
	// pagePattern splits the path of a page into a repo, and perhaps a view and what follows that.
	pagePattern = regexp.MustCompile(`^([^/]+(?:/[^/]+)??)(?:/(tree|commits?|blob|resolve|raw)/(.+))?$`)
	// revisionPattern matches a revision in a page's path. A branch's own slashes are escaped.
	revisionPattern = regexp.MustCompile(`^(refs/(pr|convert)/)?[^/]+$`)

	// hubHosts are the names of the public hub.
	hubHosts = []string{"huggingface.co", "www.huggingface.co", "hf.co"}
	// otherPages are the first names of that hub's pages that are no models.
	otherPages = []string{"datasets", "spaces", "collections", "papers", "docs", "blog", "models"}
)

// Repo is a model on a hub.
type Repo struct{ ID, Revision string }

// IsName reports whether text is for ParseRepo, and so is no path of a file.
func IsName(text string) bool {
	text = strings.ToLower(address.Trim(text))
	return strings.HasPrefix(text, scheme) || address.IsURL(text)
}

// ParseRepo reads hf://ORG/MODEL[@REVISION], or the URL of a model's page on the public hub
// or on the client's. Either way, the model is then fetched from the client's.
func (c *Client) ParseRepo(text string) (Repo, error) {
	text = address.Trim(text)
	if address.IsURL(text) {
		return c.parsePage(text)
	}
	_, name, _ := strings.Cut(text, "://")
	id, revision, _ := strings.Cut(name, "@")
	id = strings.TrimSuffix(id, "/")
	if !repoPattern.MatchString(id) {
		return Repo{}, fmt.Errorf("%q is not hf://ORG/MODEL or hf://ORG/MODEL@REVISION", text)
	}
	return Repo{id, cmp.Or(revision, "main")}, nil
}

func (c *Client) parsePage(text string) (Repo, error) {
	u, err := url.Parse(text)
	if err != nil {
		return Repo{}, fmt.Errorf("%q is not a URL", text)
	}
	path := u.EscapedPath()
	switch host := strings.ToLower(u.Host); {
	case host == strings.ToLower(c.endpoint.Host):
		path = strings.TrimPrefix(path, c.endpoint.EscapedPath()+"/")
	case !slices.Contains(hubHosts, host):
		return Repo{}, fmt.Errorf("%s is not the Hugging Face hub; if it is another hub, set HF_ENDPOINT to it, and otherwise download the file first", u.Host)
	}
	path = strings.Trim(path, "/")
	first, _, _ := strings.Cut(path, "/")
	m := pagePattern.FindStringSubmatch(path)
	if m == nil || slices.Contains(otherPages, first) || !repoPattern.MatchString(strings.TrimSuffix(m[1], ".git")) {
		return Repo{}, fmt.Errorf("%q is not a model's page; one looks like https://huggingface.co/ORG/MODEL", u.Redacted())
	}
	id, view, rest := strings.TrimSuffix(m[1], ".git"), m[2], cmp.Or(m[3], "main")
	if view == "blob" || view == "resolve" || view == "raw" || !revisionPattern.MatchString(rest) {
		return Repo{}, fmt.Errorf("%q is a part of a model; only a whole one can be added, as in hf://%s", u.Redacted(), id)
	}
	revision, err := url.PathUnescape(rest)
	return Repo{id, revision}, err
}
