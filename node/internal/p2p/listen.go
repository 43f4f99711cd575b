package p2p

import (
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// defaultPort is not kubo's 4001, so that both can run on one machine.
// WebSocket takes the port after it.
const defaultPort = 4747

// Listen listens on every one of addrs, or fails.
func (h *Host) Listen(addrs []ma.Multiaddr) error {
	for _, a := range addrs {
		if err := h.listen(a); err != nil {
			return fmt.Errorf("listen on %s: %w; choose another address with --listen", a, err)
		}
	}
	return nil
}

// ListenAnywhere listens on all interfaces with all transports: on the default
// ports if fixed is set and they are free, and otherwise on any.
func (h *Host) ListenAnywhere(fixed bool) error {
	var failures error
	for _, ip := range []string{"/ip4/0.0.0.0", "/ip6/::"} {
		for _, transport := range []string{"/tcp/%d", "/udp/%d/quic-v1", "/tcp/%d/ws"} {
			port := defaultPort
			if strings.HasSuffix(transport, "/ws") {
				port++
			}
			on := func(port int) error { return h.listen(ma.StringCast(ip + fmt.Sprintf(transport, port))) }
			if !fixed || on(port) != nil {
				failures = errors.Join(failures, on(0))
			}
		}
	}
	if !slices.ContainsFunc(h.Network().ListenAddresses(), func(a ma.Multiaddr) bool { return reachOf(a) != relayed }) {
		return fmt.Errorf("listen: %w", failures)
	}
	return nil // a machine without IPv6 is no fault
}

func (h *Host) listen(a ma.Multiaddr) error {
	if h.Keyed() && has(a, ma.P_QUIC_V1) {
		return errors.New("QUIC cannot be used with a swarm.key")
	}
	if err := free(a); err != nil {
		return err
	}
	if err := h.Network().Listen(a); err != nil {
		return errors.New(strings.Trim(strings.TrimPrefix(err.Error(), "failed to listen on any addresses: "), "[]"))
	}
	return nil
}

// free fails if a TCP port is taken. libp2p binds with SO_REUSEPORT, which hole
// punching needs, and so would quietly share a port with another node.
func free(a ma.Multiaddr) error {
	if len(a) < 2 || a[1].Code() != ma.P_TCP || a[1].Value() == "0" {
		return nil
	}
	network, address, err := manet.DialArgs(a[:2])
	if err != nil {
		return err
	}
	l, err := net.Listen(network, address)
	if err == nil {
		return l.Close()
	}
	return cause(err)
}

// cause strips a network error of the addresses that its caller names anyway.
func cause(err error) error {
	if call, ok := errors.AsType[*os.SyscallError](err); ok {
		return call.Err
	}
	return err
}
