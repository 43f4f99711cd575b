package main

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"io"
	"os"
	"time"

	"github.com/tensorswap/tswap/internal/rig"
)

// roles are the peers that this program plays, each in a process of its own, when
// its first argument is one of these.
var roles = map[string]func(ctx context.Context, args []string, stdout io.Writer) error{
	ceilingCommand:    runCeiling,
	fileServerCommand: runFileServer,
	jsonCommand:       runJSON,
	quicCommand:       runQUIC,
	virtualCommand:    runVirtual,
}

// startRole runs this program again, with a role's name and its arguments.
func startRole(r *rig.Rig, args ...string) (*rig.Process, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	return r.Start(rig.Command{Args: append([]string{self}, args...)})
}

// startServingRole also waits for the address that the role prints.
func startServingRole(r *rig.Rig, args ...string) (*rig.Process, string, error) {
	p, err := startRole(r, args...)
	if err != nil {
		return nil, "", err
	}
	address, err := p.Line(":")
	return p, address, err
}

// selfSigned configures a server whose only client is this program.
func selfSigned(protocols ...string) (*tls.Config, error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{NotAfter: time.Now().AddDate(0, 0, 1)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	return &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}, NextProtos: protocols}, err
}
