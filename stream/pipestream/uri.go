package pipestream

import (
	"fmt"
	"net/url"
	"strconv"
	"strings"
)

const maxSession = 128

// URI is a pipestream:// URI: a session, a scope in it, or an entity.
type URI struct {
	Authority string
	Session   string
	// Scopes leads from the root scope, which it leaves out, to the one that is
	// named. It is nil if none is, and empty for the root scope, which is written 0.
	Scopes []uint16
	// Entity is 0 if none is named. It is written in hex, and scopes in decimal.
	Entity uint32
}

// ParseURI reads a URI. A lone segment after the session is an entity of the root
// scope, unless it has a dot or a slash follows it.
func ParseURI(text string) (URI, error) {
	bad := fmt.Errorf("%q is not pipestream://HOST/SESSION[/SCOPE.SCOPE…][/ENTITY]", text)
	parsed, err := url.Parse(strings.TrimSpace(text))
	if err != nil || parsed.Scheme != "pipestream" || parsed.Host == "" || parsed.RawQuery != "" {
		return URI{}, bad
	}
	parts := strings.Split(strings.TrimPrefix(parsed.Path, "/"), "/")
	if len(parts) == 2 && strings.Contains(parts[1], ".") {
		parts = append(parts, "")
	} else if len(parts) == 2 && parts[1] != "" {
		parts = []string{parts[0], "0", parts[1]}
	}
	u := URI{Authority: parsed.Host, Session: parts[0]}
	if !validSession(u.Session) || len(parts) > 3 {
		return URI{}, bad
	}
	if len(parts) < 3 {
		return u, nil
	}
	u.Scopes = []uint16{}
	for i, digits := range strings.Split(parts[1], ".") {
		scope, err := strconv.ParseUint(digits, 10, 16)
		if err != nil || scope == 0 && i > 0 || len(u.Scopes) == maxDepth {
			return URI{}, bad
		}
		if scope != 0 {
			u.Scopes = append(u.Scopes, uint16(scope))
		}
	}
	if parts[2] != "" {
		id, err := strconv.ParseUint(parts[2], 16, 32)
		u.Entity = uint32(id)
		if err != nil || !validID(u.Entity) {
			return URI{}, bad
		}
	}
	return u, nil
}

func (u URI) String() string {
	path := "/" + u.Session
	var scopes []string
	for _, s := range u.Scopes {
		scopes = append(scopes, strconv.Itoa(int(s)))
	}
	switch {
	case len(scopes) > 0:
		path += "/" + strings.Join(scopes, ".") + "/"
	case u.Entity != 0:
		path += "/"
	case u.Scopes != nil:
		path += "/0/"
	}
	if u.Entity != 0 {
		path += strconv.FormatUint(uint64(u.Entity), 16)
	}
	return (&url.URL{Scheme: "pipestream", Host: u.Authority, Path: path}).String()
}

// validSession allows only what needs no escaping in a URI.
func validSession(id string) bool {
	return id != "" && len(id) <= maxSession && !strings.ContainsFunc(id, func(r rune) bool {
		return !(r >= 'a' && r <= 'z' || r >= 'A' && r <= 'Z' || r >= '0' && r <= '9' || strings.ContainsRune("-_.~", r))
	})
}
