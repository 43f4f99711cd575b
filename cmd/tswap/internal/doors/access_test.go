package doors

import (
	"context"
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

func TestRevokingATokenEndsItsGrantsAndNoOthers(t *testing.T) {
	n, err := node.New(node.Config{Repo: t.TempDir(), Network: node.Private, Offline: true})
	if err != nil {
		t.Fatal(err)
	}
	defer n.Close()
	d, _ := Open(n, Config{})
	var grants []context.Context
	var token NewToken
	for _, scope := range []Scope{Read, Write} {
		token, _ = d.CreateToken(scope, "")
		granted, _, err := d.authorize(t.Context(), token.Secret, Read)
		if err != nil {
			t.Fatalf("a %s token cannot read: %v", scope, err)
		}
		grants = append(grants, granted)
	}
	if _, _, err := d.authorize(t.Context(), token.ID, Read); !errors.Is(err, errRefused) {
		t.Errorf("a token's ID gives %v", err)
	}
	if _, err := d.RevokeToken(token.ID); err != nil || grants[0].Err() != nil || !errors.Is(context.Cause(grants[1]), errRefused) {
		t.Errorf("after revoking (%v), the grants are %v", err, grants)
	}
}

func TestAnAuthoritysCertificateIsNotPinnedAndCanBeRenewed(t *testing.T) {
	dir := t.TempDir()
	cfg := Config{Cert: filepath.Join(dir, "cert"), Key: filepath.Join(dir, "key")}
	issue := func(year int) {
		key, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		leaf := &x509.Certificate{DNSNames: []string{"door.example"}, NotAfter: time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC)}
		der, certErr := x509.CreateCertificate(rand.Reader, leaf, &x509.Certificate{Subject: pkix.Name{CommonName: "an authority"}}, key.Public(), key)
		private, keyErr := x509.MarshalPKCS8PrivateKey(key)
		if err := errors.Join(certErr, keyErr,
			os.WriteFile(cfg.Cert, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600),
			os.WriteFile(cfg.Key, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600),
			os.Chtimes(cfg.Cert, time.Time{}, leaf.NotAfter),
		); err != nil {
			t.Fatal(err)
		}
	}
	issue(2030)
	cert, err := loadCertificate(dir, cfg)
	if err != nil {
		t.Fatal(err)
	}
	if got := doorURL(Listen{pipeStreamDoor(), "127.0.0.1:0"}, &net.UDPAddr{Port: 9}, "", cert); got != "pipestream://door.example:9" {
		t.Errorf("the URL is %s", got)
	}
	issue(2031)
	if got, err := cert.serverConfig().GetCertificate(nil); err != nil || got.Leaf.NotAfter.Year() != 2031 {
		t.Errorf("the old certificate still serves (%v)", err)
	}
	if _, err := loadCertificate(dir, Config{Cert: cfg.Cert}); !errors.Is(err, node.ErrInvalid) {
		t.Errorf("without a key: %v", err)
	}
}

func FuzzParseRemote(f *testing.F) {
	f.Add("pipestream://[::1]:4750/run#sha256=" + fingerprint(nil))
	f.Fuzz(func(t *testing.T, text string) {
		r, err := parseRemote(text, "token")
		if err != nil {
			return
		}
		if c := r.tlsConfig(); c.InsecureSkipVerify && (c.VerifyConnection == nil || len(r.fingerprint) != 64) {
			t.Fatalf("%q would trust anyone", text)
		}
	})
}
