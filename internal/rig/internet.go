package rig

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"sync/atomic"
)

// An Internet is a router that leads nowhere, with a link to each of its hosts.
// They have addresses that libp2p takes for public ones, each in a /16 of its
// own, and no multicast passes between them.
type Internet struct {
	core  *Host
	links atomic.Int32
}

// A Home is a local network behind a NAT.
type Home struct {
	router *Host
	hosts  atomic.Int32
}

// NAT is how a Home's router picks the outer port of a connection.
type NAT string

// The kinds of NAT, as nftables' flags.
const (
	// Cone keeps the inner port, so a hole can be punched.
	Cone NAT = ""
	// Symmetric picks a new one each time, so none can.
	Symmetric NAT = "fully-random"
)

// Internet makes an internet. It needs what Network needs.
func (r *Rig) Internet() (*Internet, error) {
	core, err := r.newHost()
	if err != nil {
		return nil, err
	}
	if _, err := exec.LookPath("ip"); err != nil {
		return nil, fmt.Errorf("%w: they need iproute2: %w", ErrNoNamespaces, err)
	}
	return &Internet{core: core}, errors.Join(core.withoutIPv6(), core.forward())
}

func (h *Host) sysctl(path, value string) error {
	return h.do(func() error { return os.WriteFile("/proc/sys/net/"+path, []byte(value), 0o644) })
}

func (h *Host) forward() error { return h.sysctl("ipv4/ip_forward", "1") }

// withoutIPv6 keeps new links from sending anything of their own accord.
func (h *Host) withoutIPv6() error {
	if err := h.sysctl("ipv6/conf/default/disable_ipv6", "1"); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}

// attach makes a host at subnet.last, whose default route is the end of its link
// that it leaves at router under the name port.
func (r *Rig) attach(router *Host, port, subnet string, last int32) (*Host, error) {
	h, err := r.newHost()
	if err != nil {
		return nil, err
	}
	h.ip = fmt.Sprintf("%s.%d", subnet, last)
	return h, errors.Join(
		h.withoutIPv6(),
		router.configure(fmt.Sprintf("ip link add name %s up type veth peer name eth0 netns %s", port, h.ns.path())),
		h.configure("ip link set lo up", "ip address add "+h.ip+"/24 dev eth0", "ip link set eth0 up", "ip route add default via "+subnet+".1"),
	)
}

// PublicHost adds a host with a public address to i.
func (r *Rig) PublicHost(i *Internet) (*Host, error) {
	id := i.links.Add(1)
	port, subnet := fmt.Sprint("port", id), fmt.Sprintf("44.%d.0", id)
	h, err := r.attach(i.core, port, subnet, 2)
	if err != nil {
		return nil, err
	}
	return h, i.core.configure("ip address add " + subnet + ".1/24 dev " + port)
}

// Home adds a NAT to i, which drops whatever it has not been asked for from
// within. It needs nftables.
func (r *Rig) Home(i *Internet, kind NAT) (*Home, error) {
	if _, err := exec.LookPath("nft"); err != nil {
		return nil, fmt.Errorf("%w: a NAT needs nftables: %w", ErrNoNamespaces, err)
	}
	router, err := r.PublicHost(i)
	if err != nil {
		return nil, err
	}
	return &Home{router: router}, errors.Join(router.forward(), router.configure(
		"ip link add name switch up type bridge mcast_snooping 0",
		"ip address add 192.168.1.1/24 dev switch",
		"nft add table ip home",
		"nft add chain ip home out { type nat hook postrouting priority 100 ; }",
		"nft add rule ip home out oifname eth0 masquerade "+string(kind),
		"nft add chain ip home in { type filter hook input priority 0 ; }",
		"nft add rule ip home in iifname eth0 drop",
	))
}

// HomeHost adds a host to a home. last ends its address, and must be from 2 to 254.
func (r *Rig) HomeHost(home *Home, last int32) (*Host, error) {
	port := fmt.Sprint("port", home.hosts.Add(1))
	h, err := r.attach(home.router, port, "192.168.1", last)
	if err != nil {
		return nil, err
	}
	return h, home.router.configure("ip link set " + port + " master switch")
}

// Listen opens a TCP port on the host, until the rig is closed. Until something
// accepts on it, it stands for a server that never answers.
func (r *Rig) Listen(h *Host) (l net.Listener, err error) {
	err = h.do(func() (err error) {
		l, err = net.Listen("tcp", net.JoinHostPort(h.IP(), "0"))
		return err
	})
	if err == nil {
		r.onClose(func() error { _ = l.Close(); return nil })
	}
	return l, err
}

// PublicTswap returns a node in public mode, which only a namespace may have.
// It has no bootstrap peer and no router but those that settings give, each as
// in TSWAP_BOOTSTRAP=ADDR.
func (r *Rig) PublicTswap(h *Host, settings ...string) (*Tswap, error) {
	if h == nil {
		return nil, errors.New("a public node must run in a network namespace")
	}
	repo := r.Path("tswap")
	return &Tswap{Node{
		Repo: repo, Host: h, rig: r,
		env:     append([]string{"TSWAP_BOOTSTRAP=none", "TSWAP_ROUTERS=none", "NO_PROXY=*"}, settings...),
		program: []string{r.programs.Tswap, "--repo", repo, "--network", "public"},
	}}, nil
}
