package aqueduct_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"time"

	"github.com/tensorswap/tswap/stream/aqueduct"
)

// A request carries the channel that its answers come back on.
func Example() {
	ctx := context.Background()
	identity, trust := selfSigned()
	packets, err := net.ListenPacket("udp", "127.0.0.1:0")
	must(err)
	defer packets.Close()

	server, err := aqueduct.Serve(packets, aqueduct.ServerConfig{TLS: identity, Handle: func(_ *aqueduct.Conn, requests *aqueduct.Receiver) {
		for m, err := requests.Recv(ctx); err == nil; m, err = requests.Recv(ctx) {
			if answers := m.Sender(0); answers != nil {
				for word := range bytes.FieldsSeq(m.Payload) {
					_, _ = answers.Send(ctx, bytes.ToUpper(word))
				}
				answers.Finish()
			}
			m.Release()
		}
	}})
	must(err)
	defer server.Close()

	conn, requests, err := aqueduct.Dial(ctx, packets.LocalAddr().String(), aqueduct.Config{TLS: trust})
	must(err)
	defer conn.Close()
	answers := aqueduct.NewReceiver()
	receipt, err := requests.Send(ctx, []byte("water runs downhill"), answers)
	must(err)
	fmt.Println("delivered:", receipt.Wait(ctx) == nil)
	for {
		m, err := answers.Recv(ctx)
		if err != nil {
			fmt.Println(err)
			break
		}
		fmt.Printf("%s\n", m.Payload)
	}
	// Output:
	// delivered: true
	// WATER
	// RUNS
	// DOWNHILL
	// EOF
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}

// selfSigned returns a server's configuration for 127.0.0.1, and a client's that trusts it.
func selfSigned() (server, client *tls.Config) {
	public, private, err := ed25519.GenerateKey(nil)
	must(err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(err)
	certificate, err := x509.ParseCertificate(der)
	must(err)
	roots := x509.NewCertPool()
	roots.AddCert(certificate)
	server = &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}}
	return server, &tls.Config{RootCAs: roots}
}
