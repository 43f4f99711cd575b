// Package endpoint is where a door is reached: its socket, its TLS certificate, and
// the URL that names both. Listener is the node's side of that, and Remote the client's.
//
// The URL of a door with a self-signed certificate carries the certificate's
// fingerprint, and a client then accepts that certificate and no other.
package endpoint

import (
	"crypto/tls"
	"net"
)

// Config says where a door listens, and how its URL is written.
type Config struct {
	// Scheme is the name of the door's protocol.
	Scheme string
	// UDP says whether that protocol runs on UDP or on TCP.
	UDP bool
	// Address is the HOST:PORT to listen on.
	Address string
	// Host, if not empty, replaces the host in the URL.
	Host        string
	Certificate *Certificate
}

// Listener is a door's open socket.
type Listener struct {
	URL string
	// TLS is this door's own copy: TLS 1.3 with the certificate, and no ALPN yet.
	TLS *tls.Config
	// One of UDP and TCP is set. The protocol adds TLS to either.
	UDP net.PacketConn
	TCP net.Listener
}

// Listen opens a door's socket.
func Listen(cfg Config) (*Listener, error) {
	l := &Listener{TLS: cfg.Certificate.serverConfig()}
	if cfg.UDP {
		conn, err := net.ListenPacket("udp", cfg.Address)
		if err != nil {
			return nil, err
		}
		l.UDP = conn
		l.URL = doorURL(cfg, conn.LocalAddr())
		return l, nil
	}
	listener, err := net.Listen("tcp", cfg.Address)
	if err != nil {
		return nil, err
	}
	l.TCP = listener
	l.URL = doorURL(cfg, listener.Addr())
	return l, nil
}

// Close closes the socket.
func (l *Listener) Close() error {
	if l.UDP != nil {
		return l.UDP.Close()
	}
	return l.TCP.Close()
}
