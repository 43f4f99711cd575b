package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/tensorswap/tswap/internal/rig"
)

// These are the tools that people would otherwise reach for. Each is run as its
// users run it, and so, unlike tswap, is not asked to sync its output.

const otherProgram program = "other"

// errAbsent means that a row cannot run here, which is no failure.
var errAbsent = errors.New("not run")

func need(programs ...string) error {
	for _, name := range programs {
		if _, err := exec.LookPath(name); err != nil {
			return fmt.Errorf("%w: %s is not installed", errAbsent, name)
		}
	}
	return nil
}

// plainServer is the part of a node that serves a path as it is.
type plainServer struct {
	rig        *rig.Rig
	host       *rig.Host
	path, addr string
	server     *rig.Process
}

func (s *plainServer) add(path string) (string, error) { s.path = path; return path, nil }
func (s *plainServer) join(seeders []string) error     { s.addr = seeders[0]; return nil }
func (s *plainServer) daemon() *rig.Process            { return s.server }

func (s *plainServer) start(args ...string) (*rig.Process, error) {
	return s.rig.Start(rig.Command{Host: s.host, Args: args})
}

// startServer starts the server, and waits until it prints ready on stdout or stderr.
func (s *plainServer) startServer(ready string, args ...string) (err error) {
	s.server, err = s.start(append([]string{"sh", "-c", `exec "$@" 2>&1`, "sh"}, args...)...)
	if err == nil {
		_, err = s.server.Line(ready)
	}
	return err
}

func (s *plainServer) stop() error {
	if s.server != nil {
		s.server.Kill()
	}
	return nil
}

// curl fetches one file over HTTPS from a Go file server, and then sha256sum reads it.
type curl struct{ certificate string }

func (curl) program() program { return otherProgram }

func (c curl) node(r *rig.Rig, _ *rig.Host) (node, error) {
	return &curlNode{plainServer{rig: r}, c}, need("sh", "curl", "sha256sum")
}

type curlNode struct {
	plainServer
	curl
}

func (n *curlNode) serve() (url string, err error) {
	if info, err := os.Stat(n.path); err != nil || info.IsDir() {
		return "", fmt.Errorf("%w: curl fetches one file", errAbsent)
	}
	n.server, url, err = startServingRole(n.rig, fileServerCommand, n.path, n.certificate)
	return url, err
}

func (n *curlNode) get(_, out string, _ ...string) (*rig.Process, error) {
	const script = `curl -sSf --noproxy '*' --cacert "$1" -o "$2" "$3" && sha256sum "$2"`
	return n.rig.Start(rig.Command{Args: []string{"sh", "-c", script, "sh", n.certificate, out, n.addr + "/model"}})
}

// rsync copies over ssh, from an sshd of its own that takes one new key.
type rsync struct{ key string }

func (rsync) program() program { return otherProgram }

func (s rsync) node(r *rig.Rig, host *rig.Host) (node, error) {
	return &rsyncNode{plainServer{rig: r, host: host}, s}, need("rsync", "ssh", "ssh-keygen", "sshd")
}

type rsyncNode struct {
	plainServer
	rsync
}

func (n *rsyncNode) serve() (string, error) {
	if _, err := os.Stat(n.key); err != nil {
		if _, err := n.rig.Run(rig.Command{Args: []string{"ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", n.key}}); err != nil {
			return "", err
		}
	}
	port, err := n.freePort()
	if err != nil {
		return "", err
	}
	sshd, err := exec.LookPath("sshd")
	if err != nil {
		return "", err
	}
	args := []string{sshd, "-D", "-f", os.DevNull, "-h", n.key, "-p", port}
	for _, option := range []string{
		"ListenAddress=" + n.host.IP(), "AuthorizedKeysFile=" + n.key + ".pub", "AuthenticationMethods=publickey", "StrictModes=no", "PidFile=none",
	} {
		args = append(args, "-o", option)
	}
	if _, err := n.rig.Run(rig.Command{Args: append(args[:len(args):len(args)], "-t")}); err != nil {
		return "", fmt.Errorf("%w: %w", errAbsent, err)
	}
	err = n.startServer("listening", append(args, "-e")...)
	return net.JoinHostPort(n.host.IP(), port), err
}

func (n *rsyncNode) get(source, out string, _ ...string) (*rig.Process, error) {
	if info, err := os.Stat(source); err == nil && info.IsDir() {
		source += string(filepath.Separator)
	}
	ip, port, err := net.SplitHostPort(n.addr)
	if err != nil {
		return nil, err
	}
	// AES-GCM is ssh's fastest cipher where the processor has AES.
	ssh := fmt.Sprintf("ssh -F none -c aes128-gcm@openssh.com -p %s -i '%s' -o IdentitiesOnly=yes -o BatchMode=yes -o StrictHostKeyChecking=no -o UserKnownHostsFile=%s",
		port, n.key, os.DevNull)
	return n.start("rsync", "-rLs", "--exclude=.*", "-e", ssh, ip+":"+source, out)
}
