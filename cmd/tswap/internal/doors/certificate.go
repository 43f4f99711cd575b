package doors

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

	"github.com/tensorswap/tswap/internal/system/disk"
)

// The self-signed certificate's files in the repo.
const (
	certFile = "door.crt"
	keyFile  = "door.key"
)

// certificate is what the doors present.
type certificate struct {
	certPath, keyPath string
	// fingerprint is empty if an authority signed it: URLs then outlast a renewal.
	fingerprint string

	mu      sync.Mutex
	pair    *tls.Certificate
	changed time.Time // of certPath, when it was read
}

func loadCertificate(repo string, cfg Config) (*certificate, error) {
	c := &certificate{certPath: cfg.Cert, keyPath: cfg.Key}
	switch {
	case (cfg.Cert == "") != (cfg.Key == ""):
		return nil, invalid("door_cert and door_key go together; set both or neither")
	case cfg.Cert == "":
		c.certPath, c.keyPath = filepath.Join(repo, certFile), filepath.Join(repo, keyFile)
		if _, err := os.Stat(c.certPath); errors.Is(err, fs.ErrNotExist) {
			if err := c.selfSign(cfg.Host); err != nil {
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

// read loads the files, unless they are as they were.
func (c *certificate) read() error {
	info, err := os.Stat(c.certPath)
	if err != nil || c.pair != nil && info.ModTime().Equal(c.changed) {
		return err
	}
	pair, err := tls.LoadX509KeyPair(c.certPath, c.keyPath)
	if err == nil {
		c.pair, c.changed = &pair, info.ModTime()
	}
	return err
}

// selfSign writes the key first, so that a certificate on disk always has one.
// It uses P-256 because browsers take no Ed25519. The names are for clients that
// trust the file, as with curl --cacert; a fingerprint needs none.
func (c *certificate) selfSign(host string) error {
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

func (c *certificate) serverConfig() *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS13, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.fingerprint == "" {
			_ = c.read() // halfway through a renewal, the old pair serves
		}
		return c.pair, nil
	}}
}

func fingerprint(der []byte) string {
	sum := sha256.Sum256(der)
	return hex.EncodeToString(sum[:])
}
