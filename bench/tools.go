package main

import (
	"os"
	"slices"
	"strings"

	"github.com/tensorswap/tswap/internal/rig"
)

type program string

const (
	tswapProgram   program = "tswap"
	kuboProgram    program = "kubo"
	ceilingProgram program = "ceiling"
)

// A tool is a program with its settings.
type tool interface {
	program() program
	node(*rig.Rig, *rig.Host) (node, error)
}

// A node is a tool with a fresh repo, as a seeder or as a fetcher.
type node interface {
	add(path string) (ref string, err error)
	// serve starts a seeder's daemon.
	serve() (addr string, err error)
	// join does what a fetcher does before the clock starts.
	join(seeders []string) error
	// get starts the command that is timed.
	get(ref, out string, flags ...string) (*rig.Process, error)
	// daemon returns nil if none is running.
	daemon() *rig.Process
	stop() error
}

var (
	defaultTswap = tswap{}
	plainTswap   = tswap{compression: "off"}
	stockKubo    = kubo{}
	tunedKubo    = kubo{tuned: true}
	pinningKubo  = kubo{tuned: true, pins: true}
)

// tswap, as a zero value, does what `tswap share` and a pasted `tswap get` do.
type tswap struct {
	compression string // "" for the default
	profile     string // "" for the default
	stored      bool   // a seeder copies the model into its repo
	resident    bool   // a fetcher works through a daemon
	pins        bool   // a fetcher uses `pin add`, and writes no output file
	transport   rig.Transport
	// allTransports has a seeder listen on TCP and QUIC, though it gives out only the one address.
	allTransports bool
}

func (tswap) program() program { return tswapProgram }

func (t tswap) node(r *rig.Rig, host *rig.Host) (node, error) {
	o := rig.TswapOptions{Host: host, Transport: t.transport}
	if t.compression != "" {
		o.Flags = []string{"--compression", t.compression}
	}
	return &tswapNode{Tswap: r.Tswap(o), settings: t}, nil
}

type tswapNode struct {
	*rig.Tswap
	settings tswap
	seeders  []string
}

func (n *tswapNode) add(path string) (string, error) {
	var flags []string
	if !n.settings.stored {
		flags = append(flags, "--in-place")
	}
	if n.settings.profile != "" {
		flags = append(flags, "--profile", n.settings.profile)
	}
	return n.Add(path, flags...)
}

func (n *tswapNode) serve() (string, error) {
	var flags []string
	for _, other := range []rig.Transport{rig.TCP, rig.QUIC} {
		if n.settings.allTransports && other != n.settings.transport {
			flags = append(flags, "--listen", other.Listen(n.Host))
		}
	}
	err := n.StartDaemon(flags...)
	return n.Addr, err
}

func (n *tswapNode) join(seeders []string) error {
	n.seeders = seeders
	if n.settings.resident {
		return n.StartDaemon(repeatFlag("--peer", seeders)...)
	}
	return nil
}

func (n *tswapNode) get(ref, out string, flags ...string) (*rig.Process, error) {
	command := []string{"get", ref, "-o", out}
	if n.settings.pins {
		command = []string{"pin", "add", ref}
	}
	return n.Start(slices.Concat(command, repeatFlag("--from", n.seeders), flags)...)
}

// An exporter can write out what it holds, from no peer, so that it can be checked.
type exporter interface {
	export(ref, out string) error
	// pinsOnly reports whether its get leaves that to be done.
	pinsOnly() bool
}

func (n *tswapNode) export(ref, out string) error {
	_, err := n.Get(ref, out)
	return err
}

func (n *tswapNode) pinsOnly() bool { return n.settings.pins }
func (n kuboNode) pinsOnly() bool   { return n.pins }

func (n *tswapNode) daemon() *rig.Process { return n.Daemon }
func (n *tswapNode) stop() error          { return n.StopDaemon() }

func repeatFlag(flag string, values []string) (args []string) {
	for _, v := range values {
		args = append(args, flag, v)
	}
	return args
}

type kubo struct {
	tuned   bool
	chunker string // "" for the profile's
	// pins fetches with `pin add`, which asks for more blocks at once than
	// `get` does, but writes no output file.
	pins bool
}

func (kubo) program() program { return kuboProgram }

func (k kubo) node(r *rig.Rig, host *rig.Host) (node, error) {
	o := rig.KuboOptions{Host: host, Tuned: k.tuned}
	if k.chunker != "" {
		o.Config = map[string]any{"Import.UnixFSChunker": k.chunker}
	}
	n, err := r.Kubo(o)
	if err != nil {
		return nil, err
	}
	return kuboNode{n, k.pins}, nil
}

type kuboNode struct {
	*rig.Kubo
	pins bool
}

func (n kuboNode) add(path string) (string, error) {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return n.Add(path, "--dereference-symlinks") // as tswap does
	}
	return n.Add(path)
}

func (n kuboNode) serve() (string, error) {
	err := n.StartDaemon()
	return n.Addr, err
}

func (n kuboNode) join(seeders []string) error {
	if len(seeders) == 0 {
		return nil
	}
	if err := n.StartDaemon(); err != nil {
		return err
	}
	return n.Connect(seeders...)
}

func (n kuboNode) get(ref, out string, flags ...string) (*rig.Process, error) {
	if n.pins {
		return n.Start("pin", "add", ref)
	}
	return n.Start(append([]string{"get", ref, "-o", out, "--progress=false"}, flags...)...)
}

func (n kuboNode) export(ref, out string) error {
	_, err := n.Run("get", "--offline", ref, "-o", out, "--progress=false")
	return err
}

func (n kuboNode) daemon() *rig.Process { return n.Daemon }
func (n kuboNode) stop() error          { return n.StopDaemon() }

// ceiling is one of this program's roles: see ceiling.go.
type ceiling struct {
	transport rig.Transport
	bare      bool // the receiver only reads
}

func (ceiling) program() program { return ceilingProgram }

func (c ceiling) node(r *rig.Rig, host *rig.Host) (node, error) {
	self, err := os.Executable()
	return &ceilingNode{ceiling: c, rig: r, host: host, self: self}, err
}

type ceilingNode struct {
	ceiling
	rig                *rig.Rig
	host               *rig.Host
	self, path, seeder string
	server             *rig.Process
}

func (n *ceilingNode) start(args ...string) (*rig.Process, error) {
	return n.rig.Start(rig.Command{Host: n.host, Args: append([]string{n.self, ceilingCommand}, args...)})
}

func (n *ceilingNode) add(path string) (string, error) { n.path = path; return "", nil }

func (n *ceilingNode) serve() (_ string, err error) {
	if n.server, err = n.start("send", n.transport.Listen(n.host), n.path); err != nil {
		return "", err
	}
	return n.server.Line("/p2p/")
}

func (n *ceilingNode) join(seeders []string) error { n.seeder = strings.Join(seeders, ""); return nil }

func (n *ceilingNode) get(_, out string, _ ...string) (*rig.Process, error) {
	if n.bare {
		out = os.DevNull
	}
	return n.start("receive", n.seeder, out)
}

func (n *ceilingNode) daemon() *rig.Process { return n.server }

func (n *ceilingNode) stop() error {
	if n.server == nil {
		return nil
	}
	return n.server.Stop()
}
