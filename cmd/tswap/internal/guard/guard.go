// Package guard compares the guards that a user asks for with those that a running daemon
// has. A guard is a setting that says who may fetch from a node, or learn what it holds or
// wants. A daemon keeps the ones that it started with.
//
// A daemon that is stricter than was asked lacks nothing.
package guard

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/tensorswap/tswap/cmd/tswap/internal/config"
	"github.com/tensorswap/tswap/cmd/tswap/internal/web"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/internal/system/repo"
	"github.com/tensorswap/tswap/node"
)

// SwarmKey is the Setting of a Lapse that is about the repo's swarm.key.
const SwarmKey = "swarm.key"

// standard stands for the standard bootstrap peers or routers.
const standard = "auto"

// Set is the guards of one node.
type Set struct {
	Private bool `json:"private"`
	// SwarmKey is the key's fingerprint, or empty.
	SwarmKey string   `json:"swarm_key"`
	Allow    []string `json:"allow"`
	Listen   []string `json:"listen"`
	// LocalHTTP says that the site is on loopback, and HeldOnly that it fetches nothing.
	LocalHTTP     bool     `json:"local_http"`
	HeldOnly      bool     `json:"held_only"`
	NoAnnounce    bool     `json:"no_announce"`
	NoMDNS        bool     `json:"no_mdns"`
	NoPortMapping bool     `json:"no_port_mapping"`
	Bootstrap     []string `json:"bootstrap"`
	Routers       []string `json:"routers"`
	DNSServer     string   `json:"dns_server"`

	// named holds the IDs of the named peers, which count as being on the allow-list.
	named []string
}

// Of returns the guards that s and the swarm key in its repo ask for.
func Of(s config.Settings) Set {
	n := s.Node
	set := Set{
		Private: n.Network == node.Private, SwarmKey: fingerprint(repo.Dir(n.Repo)), LocalHTTP: web.IsLoopback(s.HTTP),
		NoAnnounce: n.NoAnnounce, NoMDNS: n.NoMDNS, NoPortMapping: n.NoPortMapping, DNSServer: n.DNSServer,
		Bootstrap: address.Expand(n.Bootstrap, []string{standard}), Routers: address.Expand(n.Routers, []string{standard}),
	}
	set.HeldOnly = !set.LocalHTTP
	if s.HTTPHeldOnly != nil {
		set.HeldOnly = *s.HTTPHeldOnly
	}
	// The settings were checked when they were loaded.
	allowed, _ := address.IDs(n.Allow)
	named, _ := address.Peers(n.Peers)
	listen, _ := address.Listen(n.Listen)
	set.Allow = texts(allowed, peer.ID.String)
	set.named = texts(named, func(p peer.AddrInfo) string { return p.ID.String() })
	set.Listen = texts(listen, ma.Multiaddr.String)
	return set
}

func texts[T any](values []T, text func(T) string) (all []string) {
	for _, v := range values {
		all = append(all, text(v))
	}
	return all
}

// fingerprint gives a key that cannot be read one that no running node has.
func fingerprint(dir repo.Dir) string {
	key, err := dir.SwarmKey()
	switch {
	case err != nil:
		return "unreadable"
	case key == nil:
		return ""
	}
	return fmt.Sprintf("%.4x", sha256.Sum256(key))
}

// Lapse is a guard that was asked for, and is not in force.
type Lapse struct {
	// Setting is the name of a setting, or SwarmKey.
	Setting string `json:"setting"`
	// Asked says what was asked for, and Found what the daemon does instead.
	Asked string `json:"asked"`
	Found string `json:"found"`
}

// Lapses returns the guards of asked that running lacks.
func Lapses(asked, running Set) (all []Lapse) {
	add := func(lacks bool, setting, asked, found string) {
		if lacks {
			all = append(all, Lapse{setting, asked, found})
		}
	}
	public, keyed, listed := !running.Private, running.SwarmKey != "", len(running.Allow) > 0
	add(asked.Private && public, "network", "the network is set to private", "is on the public one")

	const hasKey, hasList = "the repo has a swarm key", "an allow-list is set"
	without := "started without it"
	if !keyed && !listed {
		without += " and would serve this to anyone"
	}
	add(asked.SwarmKey != "" && !keyed, SwarmKey, hasKey, without)
	add(asked.SwarmKey != "" && keyed && asked.SwarmKey != running.SwarmKey, SwarmKey, hasKey, "started with another")
	others := beyond(running.Allow, slices.Concat(asked.Allow, asked.named))
	add(len(asked.Allow) > 0 && !listed, "allow", hasList, without)
	add(len(asked.Allow) > 0 && others != "", "allow", hasList, "also allows "+others)

	add(listensBeyond(running.Listen, asked.Listen), "listen", "listen names certain interfaces", "listens on others too")
	add(asked.LocalHTTP && !running.LocalHTTP, "http", "http is set to loopback", "serves HTTP beyond it")
	add(asked.HeldOnly && !running.HeldOnly, "http_fetch", "http_fetch is off", "fetches for HTTP requests")

	// A public node with an allow-list and no key announces nothing as it is.
	silent := running.NoAnnounce || public && listed && !keyed
	add(asked.NoAnnounce && !silent, "announce", "announce is false", "announces what it holds")
	add(asked.NoMDNS && public && !running.NoMDNS, "mdns", "mdns is false", "looks for neighbours")
	add(asked.NoPortMapping && public && !running.NoPortMapping, "port_mapping", "port_mapping is false", "has its router forward ports")
	for _, list := range []struct {
		setting        string
		asked, running []string
	}{{"bootstrap", asked.Bootstrap, running.Bootstrap}, {"routers", asked.Routers, running.Routers}} {
		if keyed { // a node with a key has no standard ones
			list.running = slices.DeleteFunc(slices.Clone(list.running), func(item string) bool { return item == standard })
		}
		others := beyond(list.running, list.asked)
		add(public && others != "" && !slices.Contains(list.asked, standard), list.setting, list.setting+" is set", "also uses "+others)
	}
	asksDNS := public || running.DNSServer != ""
	add(asked.DNSServer != "" && asksDNS && asked.DNSServer != running.DNSServer, "dns_server", "dns_server is set", "asks another")
	return all
}

// beyond lists the items of have that are not in allowed.
func beyond(have, allowed []string) string {
	others := slices.DeleteFunc(slices.Clone(have), func(item string) bool { return slices.Contains(allowed, item) })
	return strings.Join(others, ", ")
}

// listensBeyond reports whether running can be reached on an interface, other than
// loopback, that asked does not name. An empty list means every interface.
func listensBeyond(running, asked []string) bool {
	askedAddrs, _ := address.Listen(asked)
	runningAddrs, _ := address.Listen(running)
	if len(askedAddrs) == 0 || slices.ContainsFunc(askedAddrs, manet.IsIPUnspecified) {
		return false
	}
	return len(runningAddrs) == 0 || slices.ContainsFunc(runningAddrs, func(a ma.Multiaddr) bool {
		sameHost := func(other ma.Multiaddr) bool { return a[0].Equal(&other[0]) }
		return !manet.IsIPLoopback(a) && !slices.ContainsFunc(askedAddrs, sameHost)
	})
}

// Error returns the error for a call that lapses stand in the way of, or nil if there are
// none.
func Error(dir string, lapses []Lapse) error {
	if len(lapses) == 0 {
		return nil
	}
	return fmt.Errorf("%s, but the daemon on %s %s; restart it, or use another --repo", lapses[0].Asked, dir, lapses[0].Found)
}
