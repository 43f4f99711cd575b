package address

import (
	"fmt"
	"net/url"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
)

// maxDomainLen is the limit of DNS.
const maxDomainLen = 253

// Name is a mutable root and a path beneath it. It has a Key or a Domain.
type Name struct {
	// Key is an IPNS name.
	Key peer.ID
	// Domain has a DNSLink.
	Domain string
	Path   []string
}

// ParseName reads /ipns/NAME[/path], ipns://NAME[/path], or the URL of a path or
// subdomain gateway. ok is false if text has none of those forms.
func ParseName(text string) (name Name, ok bool, err error) {
	if len(text) > maxRefLen {
		return Name{}, false, nil
	}
	rest, escaped, ok := withoutIPNS(trim(text))
	if !ok {
		return Name{}, false, nil
	}
	root, rest, _ := strings.Cut(strings.TrimLeft(rest, "/"), "/")
	if name.Key, err = peer.Decode(root); err != nil {
		name.Domain = strings.TrimSuffix(strings.ToLower(root), ".")
		if !isDomain(name.Domain) {
			return Name{}, true, fmt.Errorf("%q is neither an IPNS key, such as k51…, nor a domain", root)
		}
	}
	name.Path, err = parsePath(segments(rest), escaped)
	return name, true, err
}

func withoutIPNS(text string) (rest string, escaped, ok bool) {
	scheme, after, isURL := strings.Cut(text, "://")
	if !isURL || strings.Contains(scheme, "/") {
		rest, ok = strings.CutPrefix(strings.TrimPrefix(text, "/"), "ipns/")
		return rest, false, ok
	}
	if strings.EqualFold(scheme, "ipns") {
		return strings.TrimPrefix(withoutQuery(after), "ipns/"), true, true
	}
	if !IsURL(text) {
		return "", false, false
	}
	host, path, _ := strings.Cut(withoutQuery(after), "/")
	if label, _, found := strings.Cut(host, ".ipns."); found && !strings.Contains(label, ".") {
		// A subdomain gateway fits a domain into one label this way.
		return strings.NewReplacer("--", "-", "-", ".").Replace(label) + "/" + path, true, true
	}
	before, rest, ok := strings.Cut("/"+path, "/ipns/")
	_, onCID := cidSubdomain(host)
	return rest, true, ok && !onCID && !strings.Contains(before+"/", "/ipfs/")
}

func isDomain(text string) bool {
	foreign := func(r rune) bool {
		return !(r >= 'a' && r <= 'z' || r >= '0' && r <= '9' || strings.ContainsRune("-_.", r))
	}
	return len(text) <= maxDomainLen && strings.Contains(text, ".") && !strings.Contains("."+text+".", "..") &&
		!strings.ContainsFunc(text, foreign)
}

// String returns /ipns/NAME, without the path.
func (n Name) String() string {
	if n.Domain != "" {
		return "/ipns/" + n.Domain
	}
	text, _ := peer.ToCid(n.Key).StringOfBase('k') // base 36 always exists
	return "/ipns/" + text
}

// IsURL reports whether text starts as an HTTP URL does.
func IsURL(text string) bool {
	scheme, _, ok := strings.Cut(text, "://")
	return ok && (strings.EqualFold(scheme, "http") || strings.EqualFold(scheme, "https"))
}

// Server reads the URL of a gateway or a router, and returns it in one spelling,
// without any /ipfs/… at its end.
func Server(text string) (string, error) {
	u, err := url.Parse(text)
	switch {
	case err != nil || !IsURL(text) || u.Hostname() == "" || len(text) > maxRefLen:
		return "", fmt.Errorf("%q is not a server's URL; one looks like https://gateway.example", text)
	case u.User != nil:
		return "", fmt.Errorf("the URL of %s holds a login, which would show in lists and logs; use a proxy that adds it", u.Host)
	}
	path := u.EscapedPath() + "/"
	for _, namespace := range []string{"/ipfs/", "/ipns/"} {
		path, _, _ = strings.Cut(path, namespace)
	}
	host := strings.TrimSuffix(strings.ToLower(u.Host), map[string]string{"http": ":80", "https": ":443"}[u.Scheme])
	return u.Scheme + "://" + host + strings.TrimRight(path, "/"), nil
}
