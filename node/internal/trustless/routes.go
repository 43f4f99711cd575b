package trustless

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"syscall"
	"time"

	manet "github.com/multiformats/go-multiaddr/net"
)

const (
	idleTimeout    = 30 * time.Second
	maxHeaderBytes = 64 << 10
	// streamWindow lets HTTP/2 send the largest block without waiting for credit.
	streamWindow = 4 << 20
)

// routes holds the connections to gateways. The two kinds share none, so one
// that the user asked for is never lent to a stranger's URL.
type routes struct{ anywhere, public *http.Transport }

func newRoutes() *routes {
	transport := func(control func(string, string, syscall.RawConn) error) *http.Transport {
		dialer := net.Dialer{Timeout: probeTimeout, Control: control}
		return &http.Transport{
			Proxy: http.ProxyFromEnvironment,
			DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
				// Kubo redirects from localhost to subdomains of it, which few resolvers know.
				if host, port, _ := net.SplitHostPort(address); strings.HasSuffix(host, ".localhost") {
					address = net.JoinHostPort("localhost", port)
				}
				return dialer.DialContext(ctx, network, address)
			},
			ForceAttemptHTTP2:      true,
			HTTP2:                  &http.HTTP2Config{MaxReceiveBufferPerStream: streamWindow},
			DisableCompression:     true,
			TLSHandshakeTimeout:    probeTimeout,
			IdleConnTimeout:        idleTimeout,
			MaxIdleConnsPerHost:    maxWidth,
			MaxIdleConns:           8 * maxWidth,
			MaxResponseHeaderBytes: maxHeaderBytes,
		}
	}
	return &routes{
		anywhere: transport(nil),
		// The check comes after DNS, so that no name can stand for a private address.
		public: transport(func(_, address string, _ syscall.RawConn) error {
			host, _, _ := net.SplitHostPort(address)
			return refusePrivate(host)
		}),
	}
}

func (r *routes) close() {
	r.anywhere.CloseIdleConnections()
	r.public.CloseIdleConnections()
}

// refusePrivate fails if host is an IP address that is not on the Internet.
func refusePrivate(host string) error {
	ip, notIP := netip.ParseAddr(host)
	if notIP == nil {
		if a, err := manet.FromIP(ip.Unmap().AsSlice()); err != nil || !manet.IsPublicAddr(a) {
			return fmt.Errorf("%s is a private address that was not named with --from", host)
		}
	}
	return nil
}

// to returns the way to a gateway. Wherever that redirects to, beyond its own
// host and subdomains, must be public too.
func (r *routes) to(gatewayURL string, publicOnly bool) http.RoundTripper {
	var home string
	if u, err := url.Parse(gatewayURL); err == nil {
		home = u.Hostname()
	}
	return roundTripper(func(req *http.Request) (*http.Response, error) {
		host := req.URL.Hostname()
		if !publicOnly && (host == home || strings.HasSuffix(host, "."+home)) {
			return r.anywhere.RoundTrip(req)
		}
		if err := refusePrivate(host); err != nil {
			return nil, err
		}
		// A proxy is the user's own choice, and mostly on a private address.
		if proxy, _ := r.anywhere.Proxy(req); proxy != nil {
			return r.anywhere.RoundTrip(req)
		}
		return r.public.RoundTrip(req)
	})
}

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(req *http.Request) (*http.Response, error) { return f(req) }
