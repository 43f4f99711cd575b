package rig

import (
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"sync/atomic"
)

// ErrNoNamespaces means that this machine or user cannot make a Network.
var ErrNoNamespaces = errors.New("no network namespaces")

// A Network is an Ethernet switch that leads nowhere: a bridge in a namespace
// of its own.
type Network struct {
	bridge *Host
	subnet uint32
	hosts  atomic.Int32
}

// A Host is a network namespace with one link to a Network. The nil Host stands
// for the machine's own loopback.
type Host struct {
	rig *Rig
	ns  *namespace
	ip  string
}

// Traffic counts the bytes on a host's link, headers included. Segmentation
// offload is on, so a run of TCP segments has its headers counted once.
type Traffic struct{ Sent, Received int64 }

var subnets atomic.Uint32

// Network makes a network. It needs Linux, root and iproute2, and otherwise
// fails with ErrNoNamespaces.
func (r *Rig) Network() (*Network, error) {
	bridge, err := r.newHost()
	if err != nil {
		return nil, err
	}
	for _, program := range []string{"ip", "tc"} {
		if _, err := exec.LookPath(program); err != nil {
			return nil, fmt.Errorf("%w: they need iproute2: %w", ErrNoNamespaces, err)
		}
	}
	n := &Network{bridge: bridge, subnet: subnets.Add(1) % 256}
	return n, bridge.configure("ip link add name switch up type bridge")
}

func (r *Rig) newHost() (*Host, error) {
	ns, err := newNamespace()
	if err != nil {
		return nil, err
	}
	r.onClose(ns.close)
	return &Host{rig: r, ns: ns}, nil
}

// Host adds a host to n that sends at most uplink bits a second, or without limit
// if uplink is 0. The limit covers the headers of 1,500-byte packets too.
func (r *Rig) Host(n *Network, uplink int64) (*Host, error) {
	h, err := r.newHost()
	if err != nil {
		return nil, err
	}
	id := n.hosts.Add(1)
	h.ip = fmt.Sprintf("10.%d.%d.%d", n.subnet, id>>8, id&255)
	err = n.bridge.configure(
		fmt.Sprintf("ip link add name port%d master switch up type veth peer name eth0 netns %s", id, h.ns.path()))
	if err != nil {
		return nil, err
	}
	commands := []string{"ip link set lo up", "ip address add " + h.ip + "/16 dev eth0", "ip link set eth0 up"}
	if uplink > 0 {
		// The bucket holds two offloaded packets at least, or they would be cut
		// up, and 4 ms of traffic, or a late timer would waste the link.
		burst := max(160<<10, uplink/8/250)
		commands = append(commands, fmt.Sprintf("tc qdisc add dev eth0 root tbf rate %dbit burst %d latency 50ms", uplink, burst))
	}
	return h, h.configure(commands...)
}

// IP returns the host's IPv4 address.
func (h *Host) IP() string {
	if h == nil {
		return "127.0.0.1"
	}
	return h.ip
}

// Traffic reads the kernel's counters for the host's link.
func (h *Host) Traffic() (Traffic, error) { return h.ns.traffic("eth0") }

// do calls f so that the sockets and processes that it makes are on the host.
func (h *Host) do(f func() error) error {
	if h == nil {
		return f()
	}
	return h.ns.do(f)
}

func (h *Host) configure(commands ...string) error {
	for _, command := range commands {
		if _, err := h.rig.Run(Command{Host: h, Args: strings.Fields(command)}); err != nil {
			return err
		}
	}
	return nil
}
