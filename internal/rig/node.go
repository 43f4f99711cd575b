package rig

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
)

// Transport is a way for two nodes to connect. The zero value is TCP.
type Transport int

// The transports that tswap and kubo share.
const (
	TCP Transport = iota
	QUIC
	WebSocket
)

func (t Transport) String() string { return [...]string{"TCP", "QUIC", "WebSocket"}[t] }

// Listen returns the multiaddr for any free port of the host.
func (t Transport) Listen(h *Host) string {
	return "/ip4/" + h.IP() + [...]string{"/tcp/0", "/udp/0/quic-v1", "/tcp/0/ws"}[t]
}

// TransportOf returns the transport that a multiaddr names.
func TransportOf(addr string) Transport {
	switch parts := strings.Split(addr, "/"); {
	case slices.Contains(parts, "quic-v1"):
		return QUIC
	case slices.Contains(parts, "ws"):
		return WebSocket
	}
	return TCP
}

// A Node is a repo of tswap's or kubo's. Commands work with a daemon or without.
type Node struct {
	Repo string
	Host *Host

	// The rest is set while a daemon runs.
	Daemon *Process
	ID     string
	Addr   string // the daemon's one address, ending in /p2p/ID

	rig       *Rig
	transport Transport
	env       []string
	program   []string // with the flags that every command gets
}

// Start starts one of the program's commands on this node.
func (n *Node) Start(args ...string) (*Process, error) { return n.rig.Start(n.command(args)) }

// StartInto is Start, with stdout going to a new file.
func (n *Node) StartInto(path string, args ...string) (*Process, error) {
	out, err := os.Create(path)
	if err != nil {
		return nil, err
	}
	defer out.Close()
	c := n.command(args)
	c.Stdout = out
	return n.rig.Start(c)
}

// Run runs one of the program's commands on this node, and returns its stdout.
func (n *Node) Run(args ...string) (string, error) { return n.rig.Run(n.command(args)) }

// RunJSON is Run, and decodes the output into result. It adds no flag.
func (n *Node) RunJSON(result any, args ...string) error {
	out, err := n.Run(args...)
	if err != nil {
		return err
	}
	if err := json.Unmarshal([]byte(out), result); err != nil {
		return fmt.Errorf("the output of %s: %w: %q", strings.Join(args, " "), err, out)
	}
	return nil
}

// StopDaemon shuts the daemon down in good order, if there is one. The repo stays.
func (n *Node) StopDaemon() error {
	daemon := n.Daemon
	if daemon == nil {
		return nil
	}
	n.Daemon, n.Addr = nil, ""
	return daemon.Stop()
}

func (n *Node) command(args []string) Command {
	return Command{Host: n.Host, Env: n.env, Args: slices.Concat(n.program, args)}
}

func (n *Node) add(args ...string) (string, error) {
	out, err := n.Run(args...)
	return strings.TrimSpace(out), err
}

func (n *Node) startDaemon(ready string, args []string) (err error) {
	n.Daemon, err = n.Start(args...)
	if err == nil {
		_, err = n.Daemon.Line(ready)
	}
	return err
}

// identify picks the address that the daemon was told to listen on.
func (n *Node) identify(id string, addrs []string) error {
	for _, addr := range addrs {
		if strings.HasPrefix(addr, "/ip4/"+n.Host.IP()+"/") && TransportOf(addr) == n.transport {
			n.ID, n.Addr = id, addr
			return nil
		}
	}
	return fmt.Errorf("the daemon of %s has no %v address on %s among %v", n.Repo, n.transport, n.Host.IP(), addrs)
}
