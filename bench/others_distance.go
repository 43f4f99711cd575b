package main

import (
	_ "embed"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"

	"github.com/tensorswap/tswap/internal/rig"
)

// These are the tools that people reach for when a link is long.

// aria2 fetches one file from nginx over 16 connections, which is the most that it allows.
// Nothing is encrypted, verified or synced.
type aria2 struct{}

func (aria2) program() program { return otherProgram }

func (aria2) node(r *rig.Rig, host *rig.Host) (node, error) {
	return &aria2Node{plainServer{rig: r, host: host}}, need("aria2c", "nginx")
}

type aria2Node struct{ plainServer }

// nginx runs as one process, as the benchmark's user, and logs its limit on open files once it listens.
const nginxConfig = `daemon off;
master_process off;
pid %[1]q;
error_log stderr notice;
events {}
http {
	access_log off;
	sendfile on;
	server {
		listen %[2]s;
		location = /model { alias %[3]q; }
	}
}
`

func (n *aria2Node) serve() (url string, err error) {
	port, err := n.freePort()
	if err != nil {
		return "", err
	}
	addr, config := net.JoinHostPort(n.host.IP(), port), n.rig.Path("nginx.conf")
	if err := os.WriteFile(config, fmt.Appendf(nil, nginxConfig, n.rig.Path("nginx.pid"), addr, n.path), 0o600); err != nil {
		return "", err
	}
	err = n.startServer("RLIMIT_NOFILE", "nginx", "-e", "stderr", "-c", config)
	return "http://" + addr + "/model", err
}

func (n *aria2Node) get(_, out string, _ ...string) (*rig.Process, error) {
	return n.start("aria2c", "--no-conf", "--http-proxy=", "--all-proxy=", "-q", "-x16", "-s16", "-k1M", "--file-allocation=falloc",
		"-d", filepath.Dir(out), "-o", filepath.Base(out), n.addr)
}

// libtorrent seeds and fetches through Debian's Python bindings.
type libtorrent struct{}

const systemPython = "/usr/bin/python3"

//go:embed torrent.py
var torrentScript string

func (libtorrent) program() program { return otherProgram }

func (libtorrent) node(r *rig.Rig, host *rig.Host) (node, error) {
	n := &torrentNode{plainServer: plainServer{rig: r, host: host}}
	if exec.Command(systemPython, "-c", "import libtorrent").Run() != nil {
		return n, fmt.Errorf("%w: %s has no libtorrent", errAbsent, systemPython)
	}
	return n, nil
}

type torrentNode struct {
	plainServer
	torrent string
}

func torrentCommand(args ...string) []string {
	return append([]string{systemPython, "-c", torrentScript}, args...)
}

// add returns the path of the torrent.
func (n *torrentNode) add(path string) (string, error) {
	n.path, n.torrent = path, n.rig.Path("model.torrent")
	_, err := n.rig.Run(rig.Command{Args: torrentCommand("make", path, n.torrent)})
	return n.torrent, err
}

func (n *torrentNode) serve() (string, error) {
	if err := n.startServer(n.host.IP()+":", torrentCommand("seed", n.torrent, n.path, n.host.IP())...); err != nil {
		return "", err
	}
	return n.server.Line(n.host.IP() + ":")
}

func (n *torrentNode) get(torrent, out string, _ ...string) (*rig.Process, error) {
	return n.start(torrentCommand("fetch", torrent, out, n.addr)...)
}

// freePort returns a TCP port that was free on the server's host a moment ago.
func (s *plainServer) freePort() (string, error) {
	l, err := s.rig.Listen(s.host)
	if err != nil {
		return "", err
	}
	return strconv.Itoa(l.Addr().(*net.TCPAddr).Port), l.Close()
}
