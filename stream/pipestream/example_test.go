package pipestream_test

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log"
	"net"
	"strings"
	"time"

	"github.com/tensorswap/tswap/stream/pipestream"
)

// A text is parsed into lines, which the server changes, counts and joins again.
func Example() {
	type work struct {
		text  string
		words int
	}
	stages := &pipestream.Pipeline{
		Passthrough: func(_ context.Context, e *pipestream.Entity) error {
			e.Metadata, e.Value = map[string]string{"voice": "loud"}, new(work)
			return nil
		},
		Transform: func(_ context.Context, e *pipestream.Entity, payload io.Reader) error {
			text, err := io.ReadAll(payload)
			e.Value.(*work).text = strings.ToUpper(string(text))
			return err
		},
		Aggregate: func(_ context.Context, parent, child *pipestream.Entity) error {
			parent.Value.(*work).words += len(strings.Fields(child.Value.(*work).text))
			return nil
		},
		Rehydrate: func(_ context.Context, parent *pipestream.Entity, children []*pipestream.Entity) error {
			for _, child := range children {
				parent.Value.(*work).text += child.Value.(*work).text
			}
			return nil
		},
		Sinks: []func(context.Context, *pipestream.Entity) error{func(_ context.Context, root *pipestream.Entity) error {
			w := root.Value.(*work)
			fmt.Printf("%s, %s, %d words:\n%s", root.Doc, root.Metadata["voice"], w.words, w.text)
			return nil
		}},
	}

	serverTLS, clientTLS := selfSigned()
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	defer socket.Close()
	server, err := pipestream.Serve(socket, pipestream.ServerConfig{
		TLS:  serverTLS,
		Open: func(context.Context, *pipestream.Session) (*pipestream.Pipeline, error) { return stages, nil },
	})
	if err != nil {
		log.Panic(err)
	}
	defer server.Close()

	ctx := context.Background()
	client, err := pipestream.Dial(ctx, socket.LocalAddr().String(), pipestream.ClientConfig{TLS: clientTLS})
	if err != nil {
		log.Panic(err)
	}
	defer client.Close()
	const text = "weights go in\nand a CID comes out\n"
	outcome, err := client.Send(ctx, pipestream.Part{
		Header: pipestream.Header{Doc: "motto", Children: strings.Count(text, "\n")},
		Parse: func(_ context.Context, children *pipestream.Scope) error {
			for line := range strings.Lines(text) {
				if err := children.Send(pipestream.Part{Data: []byte(line)}); err != nil {
					return err
				}
			}
			return nil
		},
	})
	fmt.Println(outcome.Status, err)
	// Output:
	// motto, loud, 8 words:
	// WEIGHTS GO IN
	// AND A CID COMES OUT
	// COMPLETE <nil>
}

// selfSigned returns a server's configuration for 127.0.0.1, and a client's that trusts it.
func selfSigned() (server, client *tls.Config) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		log.Panic(err)
	}
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		log.Panic(err)
	}
	certificate, err := x509.ParseCertificate(der)
	if err != nil {
		log.Panic(err)
	}
	roots := x509.NewCertPool()
	roots.AddCert(certificate)
	server = &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}}
	return server, &tls.Config{RootCAs: roots}
}
