package doors

import (
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"net"
	"net/url"
	"strings"
)

// pinMark starts the fragment of a URL that carries a certificate's fingerprint.
const pinMark = "sha256="

var (
	errWrongCertificate = errors.New("the door's certificate is not the one that the URL names; get the URL again from `tswap id --json` on the node")
	errNoToken          = errors.New("set TSWAP_TOKEN to a token from `tswap token create` on the node")
)

// doorURL returns PROTOCOL://HOST:PORT, with the fingerprint if there is one.
func doorURL(l Listen, bound net.Addr, host string, cert *certificate) string {
	asked, _, _ := net.SplitHostPort(l.address)
	_, port, _ := net.SplitHostPort(bound.String())
	if host == "" {
		host = asked
		if host == "" || net.ParseIP(host).IsUnspecified() {
			host = machineAddress()
		}
		// A client will check the host against a certificate that it cannot pin.
		if leaf := cert.pair.Leaf; cert.fingerprint == "" && leaf.VerifyHostname(host) != nil &&
			len(leaf.DNSNames) > 0 && !strings.Contains(leaf.DNSNames[0], "*") {
			host = leaf.DNSNames[0]
		}
	}
	u := url.URL{Scheme: l.protocol.name, Host: net.JoinHostPort(host, port)}
	if cert.fingerprint != "" {
		u.Fragment = pinMark + cert.fingerprint
	}
	return u.String()
}

// machineAddress guesses how others reach this machine.
func machineAddress() string {
	addrs, _ := net.InterfaceAddrs()
	for _, a := range addrs {
		if n, ok := a.(*net.IPNet); ok && n.IP.To4() != nil && n.IP.IsGlobalUnicast() {
			return n.IP.String()
		}
	}
	return "127.0.0.1"
}

// remote is a door as its client sees it.
type remote struct {
	protocol protocol
	// address is its HOST:PORT, and path what follows that in the URL, without
	// slashes at its ends.
	address, path string
	fingerprint   string
	token         string
}

// parseRemote reads a door's URL.
func parseRemote(text, token string) (r remote, err error) {
	u, err := url.Parse(strings.TrimSpace(text))
	if err != nil || u.Scheme == "" || u.Hostname() == "" || u.Port() == "" || u.User != nil || u.RawQuery != "" {
		return r, invalid("%q is not a door's URL, PROTOCOL://HOST:PORT; `tswap id --json` on the node prints it", text)
	}
	r = remote{address: u.Host, path: strings.Trim(u.Path, "/"), token: strings.TrimSpace(token)}
	if r.protocol, err = findProtocol(u.Scheme); err != nil {
		return r, err
	}
	if u.Fragment != "" {
		digits, marked := strings.CutPrefix(u.Fragment, pinMark)
		sum, err := hex.DecodeString(digits)
		if !marked || err != nil || len(sum) != sha256.Size {
			return r, invalid("the URL ends in %q, and not in #%s and 64 hex digits; copy it whole", "#"+u.Fragment, pinMark)
		}
		r.fingerprint = hex.EncodeToString(sum)
	}
	if r.token == "" {
		return r, errNoToken
	}
	return r, nil
}

// tlsConfig accepts the certificate that the URL names and no other. If the URL
// names none, it verifies as usual.
func (r remote) tlsConfig() *tls.Config {
	host, _, _ := net.SplitHostPort(r.address)
	c := &tls.Config{MinVersion: tls.VersionTLS13, ServerName: host}
	if r.fingerprint != "" {
		c.InsecureSkipVerify = true // VerifyConnection is the stricter check
		c.VerifyConnection = func(s tls.ConnectionState) error {
			if len(s.PeerCertificates) == 0 || fingerprint(s.PeerCertificates[0].Raw) != r.fingerprint {
				return errWrongCertificate
			}
			return nil
		}
	}
	return c
}
