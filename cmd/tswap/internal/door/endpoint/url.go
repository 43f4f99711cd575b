package endpoint

import (
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"net"
	"net/url"
	"strings"

	"github.com/tensorswap/tswap/cmd/tswap/internal/errkind"
	"github.com/tensorswap/tswap/internal/address"
)

// fingerprintPrefix starts the fragment of a URL that carries a certificate's fingerprint.
const fingerprintPrefix = "sha256="

var (
	errWrongCertificate = errors.New("the door's certificate is not the one that the URL names; get the URL again from `tswap id --json` on the node")
	errNoToken          = errors.New("set TSWAP_TOKEN to a token from `tswap token create` on the node")
)

// doorURL returns PROTOCOL://HOST:PORT, with the fingerprint if there is one.
func doorURL(cfg Config, bound net.Addr) string {
	host := cfg.Host
	if host == "" {
		host = defaultHost(cfg)
	}
	_, port, _ := net.SplitHostPort(bound.String())
	u := url.URL{Scheme: cfg.Scheme, Host: net.JoinHostPort(host, port)}
	if sum := cfg.Certificate.fingerprint; sum != "" {
		u.Fragment = fingerprintPrefix + sum
	}
	return u.String()
}

// defaultHost chooses the URL's host when the operator has named none.
func defaultHost(cfg Config) string {
	host, _, _ := net.SplitHostPort(cfg.Address)
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = machineAddress()
	}
	// Without a fingerprint, a client checks the host against the certificate. If that
	// check would fail, use the certificate's own name.
	leaf := cfg.Certificate.pair.Leaf
	hasName := len(leaf.DNSNames) > 0 && !strings.Contains(leaf.DNSNames[0], "*")
	if cfg.Certificate.fingerprint == "" && hasName && leaf.VerifyHostname(host) != nil {
		return leaf.DNSNames[0]
	}
	return host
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

// Remote is a door as its client sees it.
type Remote struct {
	// Scheme is the name of its protocol, and Address its HOST:PORT.
	Scheme, Address string
	// Path is what follows the address in the URL, without slashes at its ends.
	Path  string
	Token string

	fingerprint string
}

// ParseRemote reads a door's URL. checkScheme returns an error for a protocol that
// the caller does not know.
func ParseRemote(text, token string, checkScheme func(string) error) (r Remote, err error) {
	u, err := url.Parse(address.Trim(text))
	if err != nil || u.Scheme == "" || u.Hostname() == "" || u.Port() == "" || u.User != nil || u.RawQuery != "" {
		return r, errkind.Invalid("%q is not a door's URL, PROTOCOL://HOST:PORT; `tswap id --json` on the node prints it", text)
	}
	r = Remote{Scheme: u.Scheme, Address: u.Host, Path: strings.Trim(u.Path, "/"), Token: address.Trim(token)}
	if err := checkScheme(u.Scheme); err != nil {
		return r, err
	}
	if u.Fragment != "" {
		digits, marked := strings.CutPrefix(u.Fragment, fingerprintPrefix)
		sum, err := hex.DecodeString(digits)
		if !marked || err != nil || len(sum) != sha256.Size {
			return r, errkind.Invalid("the URL ends in %q, and not in #%s and 64 hex digits; copy it whole", "#"+u.Fragment, fingerprintPrefix)
		}
		r.fingerprint = hex.EncodeToString(sum)
	}
	if r.Token == "" {
		return r, errNoToken
	}
	return r, nil
}

// TLSConfig accepts the certificate that the URL names and no other. If the URL
// names none, it verifies as usual.
func (r Remote) TLSConfig() *tls.Config {
	host, _, _ := net.SplitHostPort(r.Address)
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
