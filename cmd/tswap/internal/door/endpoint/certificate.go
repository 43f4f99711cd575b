package endpoint

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/errkind"
	"github.com/tensorswap/tswap/internal/system/disk"
)

// The self-signed certificate's files in the repo.
const (
	certFile = "door.crt"
	keyFile  = "door.key"
)

// Certificate is the TLS certificate that a node's doors present.
type Certificate struct {
	certPath, keyPath string
	// fingerprint goes into the doors' URLs if the certificate is self-signed. It is
	// empty if an authority signed it, so that the URLs still work after a renewal.
	fingerprint string

	mu      sync.Mutex
	pair    *tls.Certificate
	modTime time.Time // of certPath, when pair was read
}

// LoadCertificate reads a certificate and its key from PEM files. If both paths are
// empty it uses the repo's self-signed pair, which it makes for host the first time.
func LoadCertificate(repo, certPath, keyPath, host string) (*Certificate, error) {
	c := &Certificate{certPath: certPath, keyPath: keyPath}
	switch {
	case (certPath == "") != (keyPath == ""):
		return nil, errkind.Invalid("door_cert and door_key go together; set both or neither")
	case certPath == "":
		c.certPath = filepath.Join(repo, certFile)
		c.keyPath = filepath.Join(repo, keyFile)
		if _, err := os.Stat(c.certPath); errors.Is(err, fs.ErrNotExist) {
			if err := c.selfSign(host); err != nil {
				return nil, fmt.Errorf("make the doors' certificate: %w", err)
			}
		}
	}
	if err := c.read(); err != nil {
		return nil, fmt.Errorf("read the doors' certificate %s and key %s: %w", c.certPath, c.keyPath, err)
	}
	if leaf := c.pair.Leaf; bytes.Equal(leaf.RawIssuer, leaf.RawSubject) {
		c.fingerprint = fingerprint(leaf.Raw)
	}
	return c, nil
}

// read loads the files, unless the certificate's is unchanged since the last time.
func (c *Certificate) read() error {
	info, err := os.Stat(c.certPath)
	if err != nil || c.pair != nil && info.ModTime().Equal(c.modTime) {
		return err
	}
	pair, err := tls.LoadX509KeyPair(c.certPath, c.keyPath)
	if err == nil {
		c.pair = &pair
		c.modTime = info.ModTime()
	}
	return err
}

// selfSign writes a new key and certificate. The key comes first, so that a
// certificate on disk always has one. It is P-256 because browsers take no Ed25519.
// The host names are for clients that trust the file, as with curl --cacert; one that
// checks the fingerprint needs none.
func (c *Certificate) selfSign(host string) error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: "tswap door"},
		NotBefore:   time.Now().AddDate(0, 0, -1),
		NotAfter:    time.Now().AddDate(100, 0, 0),
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		DNSNames:    []string{"localhost"},
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback},
	}
	if ip := net.ParseIP(host); ip != nil {
		template.IPAddresses = append(template.IPAddresses, ip)
	} else if host != "" {
		template.DNSNames = append(template.DNSNames, host)
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return err
	}
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	if err := disk.WriteFile(c.keyPath, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600); err != nil {
		return err
	}
	return disk.WriteFile(c.certPath, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o644)
}

// serverConfig returns a new TLS configuration. A certificate that an authority signed
// is read again when its file changes, so a renewal needs no restart.
func (c *Certificate) serverConfig() *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS13, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.fingerprint == "" {
			_ = c.read() // this fails halfway through a renewal, and the old pair is used
		}
		return c.pair, nil
	}}
}

func fingerprint(der []byte) string {
	sum := sha256.Sum256(der)
	return hex.EncodeToString(sum[:])
}
