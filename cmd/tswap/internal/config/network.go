package config

import (
	"fmt"
	"net"
	"strconv"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/node"
)

func networkKeys() []Key {
	return []Key{
		autoByDefault(list("bootstrap", "bootstrap", "the `ADDR` of a peer through which to join the public network; auto is the standard ones, none is none",
			func(values []string) ([]peer.AddrInfo, error) { return address.Bootstrap(values, nil) },
			func(s *Settings) *[]string { return &s.Node.Bootstrap })),
		autoByDefault(list("routers", "router", "the `URL` of a delegated router on the public network; auto is the standard ones, none is none",
			func(values []string) ([]string, error) { return address.Routers(values, nil) },
			func(s *Settings) *[]string { return &s.Node.Routers })),
		list("allow", "allow", "the `ID` of a peer that may exchange blocks; with any, only these and the named peers may",
			address.IDs, func(s *Settings) *[]string { return &s.Node.Allow }),
		list("advertise", "advertise", "a `MULTIADDR` at which others reach this node, such as a forwarded port",
			address.Advertised, func(s *Settings) *[]string { return &s.Node.Advertise }),
		list("relays", "relay", "the `ADDR` of a relay through which to be reached",
			address.Hosts, func(s *Settings) *[]string { return &s.Node.Relays }),
		one("relay_server", "off", "`HOW` to relay for others: off, capped (enough to punch holes) or uncapped",
			parseRelay, func(s *Settings) *node.Relay { return &s.Node.RelayServer }),
		one("port_mapping", "true", "`WHETHER` a public node asks its router to forward ports",
			parseOff, func(s *Settings) *bool { return &s.Node.NoPortMapping }),
		one("mdns", "true", "`WHETHER` a public node looks for neighbours on the local network",
			parseOff, func(s *Settings) *bool { return &s.Node.NoMDNS }),
		one("announce", "true", "`WHETHER` to announce what the node holds",
			parseOff, func(s *Settings) *bool { return &s.Node.NoAnnounce }),
		one("announce_interval", "22h", "announce everything again after this `DURATION`",
			parseDuration, func(s *Settings) *time.Duration { return &s.Node.AnnounceInterval }),
		one("dns_server", "", "the `HOST:PORT` of the DNS server to ask for DNSLinks (default: the system's, and none in private)",
			parseDNSServer, func(s *Settings) *string { return &s.Node.DNSServer }),
	}
}

// autoByDefault gives a list the default "auto", and makes an empty one mean "none".
func autoByDefault(k Key) Key {
	set := k.set
	k.Default = "auto"
	k.set = func(s *Settings, values []string) error {
		if len(values) == 0 {
			values = []string{address.None}
		}
		return set(s, values)
	}
	return k
}

// parseOff reads true or false, and returns the opposite: the node's fields are all
// named No….
func parseOff(text string) (bool, error) {
	on, err := strconv.ParseBool(text)
	if err != nil {
		return false, fmt.Errorf("%q is neither true nor false", text)
	}
	return !on, nil
}

func parseRelay(text string) (node.Relay, error) {
	if r := node.Relay(text); r == node.RelayOff || r == node.RelayCapped || r == node.RelayUncapped {
		return r, nil
	}
	return "", fmt.Errorf("unknown way to relay %q; choose off, capped or uncapped", text)
}

func parseDNSServer(text string) (string, error) {
	switch {
	case text == "":
		return "", nil
	case net.ParseIP(text) != nil:
		return net.JoinHostPort(text, "53"), nil
	}
	return parseHostPort(text)
}
