package endpoint

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/tensorswap/tswap/node"
)

func TestAnAuthoritysCertificateIsNotPinnedAndCanBeRenewed(t *testing.T) {
	dir := t.TempDir()
	certPath := filepath.Join(dir, "cert")
	keyPath := filepath.Join(dir, "key")
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	issue := func(year int) {
		key, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		leaf := &x509.Certificate{DNSNames: []string{"door.example"}, NotAfter: time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC)}
		der, certErr := x509.CreateCertificate(rand.Reader, leaf, &x509.Certificate{Subject: pkix.Name{CommonName: "an authority"}}, key.Public(), key)
		private, keyErr := x509.MarshalPKCS8PrivateKey(key)
		check(errors.Join(certErr, keyErr))
		check(os.WriteFile(certPath, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600))
		check(os.WriteFile(keyPath, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600))
		check(os.Chtimes(certPath, time.Time{}, leaf.NotAfter))
	}
	issue(2030)
	cert, err := LoadCertificate(dir, certPath, keyPath, "")
	check(err)
	if got := doorURL(Config{Scheme: "pipestream", Address: "127.0.0.1:0", Certificate: cert}, &net.UDPAddr{Port: 9}); got != "pipestream://door.example:9" {
		t.Errorf("the URL is %s", got)
	}
	issue(2031)
	if got, err := cert.serverConfig().GetCertificate(nil); err != nil || got.Leaf.NotAfter.Year() != 2031 {
		t.Errorf("the old certificate still serves (%v)", err)
	}
	if _, err := LoadCertificate(dir, certPath, "", ""); !errors.Is(err, node.ErrInvalid) {
		t.Errorf("without a key: %v", err)
	}
}

func FuzzParseRemote(f *testing.F) {
	f.Add("pipestream://[::1]:4750/run#sha256=" + fingerprint(nil))
	f.Fuzz(func(t *testing.T, text string) {
		r, err := ParseRemote(text, "token", func(string) error { return nil })
		if err != nil {
			return
		}
		if c := r.TLSConfig(); c.InsecureSkipVerify && (c.VerifyConnection == nil || len(r.fingerprint) != 64) {
			t.Fatalf("%q would trust anyone", text)
		}
	})
}
