// Package address parses what users type to name content and peers.
package address

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"unicode"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/dag"
)

// maxRefLen is room for a gateway's URL and the longest path in a DAG, escaped.
const maxRefLen = 16 << 10

// Ref is a root and a path beneath it.
type Ref struct {
	Root cid.Cid
	Path []string
}

// ParseRef reads CID[/path], /ipfs/CID[/path], ipfs://CID[/path], or the URL of
// a path or subdomain gateway. White space around it is ignored.
func ParseRef(text string) (Ref, error) {
	if len(text) > maxRefLen {
		return Ref{}, fmt.Errorf("a reference of %d bytes; the limit is %d", len(text), maxRefLen)
	}
	rest, escaped, err := withoutScheme(trim(text))
	if err != nil {
		return Ref{}, err
	}
	names := segments(rest)
	if len(names) == 0 {
		return Ref{}, fmt.Errorf("%q names no CID", text)
	}
	root, err := cid.Decode(trim(names[0]))
	if err != nil {
		return Ref{}, fmt.Errorf("%q is not a CID; one looks like bafy… or Qm…", names[0])
	}
	if err := dag.Check(root); err != nil {
		return Ref{}, err
	}
	path, err := parsePath(names[1:], escaped)
	if err != nil {
		return Ref{}, err
	}
	return Ref{Root: root, Path: path}, nil
}

func segments(path string) []string {
	return slices.DeleteFunc(strings.Split(path, "/"), func(name string) bool { return name == "" || name == "." })
}

func parsePath(names []string, escaped bool) (path []string, err error) {
	for _, name := range names {
		if plain, err := url.PathUnescape(name); escaped && err == nil {
			name = plain
		}
		if name == ".." || name == "." || strings.Contains(name, "/") {
			return nil, fmt.Errorf("%q cannot be a name in a path", name)
		}
		path = append(path, name)
	}
	return path, nil
}

// trim also drops the invisible characters that come along with pasted text.
func trim(s string) string {
	return strings.TrimFunc(s, func(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' })
}

// withoutScheme returns CID[/path], and whether that came from a URL.
func withoutScheme(text string) (rest string, escaped bool, err error) {
	scheme, after, isURL := strings.Cut(text, "://")
	if !isURL || strings.Contains(scheme, "/") {
		return strings.TrimPrefix(strings.TrimPrefix(text, "/"), "ipfs/"), false, nil
	}
	after = withoutQuery(after)
	switch strings.ToLower(scheme) {
	case "ipfs":
		return strings.TrimPrefix(after, "ipfs/"), true, nil
	case "http", "https":
		host, path, _ := strings.Cut(after, "/")
		if label, ok := cidSubdomain(host); ok {
			return label + "/" + path, true, nil
		}
		if _, rest, ok := strings.Cut("/"+path, "/ipfs/"); ok {
			return rest, true, nil
		}
	}
	return "", false, fmt.Errorf("%q is not an IPFS address: it has no /ipfs/CID", text)
}

func withoutQuery(url string) string {
	if end := strings.IndexAny(url, "?#"); end >= 0 {
		return url[:end]
	}
	return url
}

// cidSubdomain returns the CID in the host name of a subdomain gateway.
func cidSubdomain(host string) (label string, ok bool) {
	label, _, ok = strings.Cut(host, ".ipfs.")
	_, err := cid.Decode(label)
	return label, ok && err == nil
}

// String returns the ref as CID[/path].
func (r Ref) String() string { return strings.Join(append([]string{r.Root.String()}, r.Path...), "/") }

// Name returns the last element of the ref: a name, or else the CID.
func (r Ref) Name() string {
	if len(r.Path) == 0 {
		return r.Root.String()
	}
	return r.Path[len(r.Path)-1]
}
