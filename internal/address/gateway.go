package address

import (
	"strings"
)

// Gateway returns the server of a ref that is the URL of a path or subdomain gateway, in
// the spelling of Server.
func Gateway(ref string) (server string, ok bool) {
	scheme, rest, _ := strings.Cut(withoutQuery(trim(ref)), "://")
	host, path, _ := strings.Cut(rest, "/")
	label, parent, onName := strings.Cut(host, ".ipns.")
	if _, onCID := cidSubdomain(host); onCID {
		_, host, _ = strings.Cut(host, ".ipfs.")
		path = ""
	} else if onName && !strings.Contains(label, ".") {
		host = parent
		path = ""
	}
	// What follows the namespace need not be escaped properly, and is of no use here.
	path = "/" + path
	for _, namespace := range []string{"/ipfs/", "/ipns/"} {
		path, _, _ = strings.Cut(path, namespace)
	}
	server, err := Server(scheme + "://" + host + path)
	// A comma would split the URL into two addresses.
	return server, err == nil && !strings.Contains(server, ",")
}

// Trim drops the white space and invisible characters around a pasted key or token.
func Trim(text string) string { return trim(text) }
