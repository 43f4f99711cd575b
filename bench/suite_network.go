package main

import (
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/internal/rig"
)

// networkSuite is what joining a network costs a job that does not need it.
var networkSuite = suite{"network", []benchCase{
	{name: "one-off", title: "Start, fetch a small file from a named peer and exit, with the bootstrap peer silent", networked: true, chart: seconds, plan: oneOff},
}}

// silentPeer is the ID of a peer that does not exist.
const silentPeer = "12D3KooWE5fWRpgyqmNrgjD4tLJ2Hpty4U4hXvhqUBHiZaTt5hXV"

func oneOff(l *lab) plan {
	const (
		private = "tswap, private"
		public  = "tswap, public"
		cold    = "kubo: daemon, connect, get"
		// Kubo's start waits for the silent peer, so the targets are against this.
		alone = "the same, with no bootstrap peer"
	)
	// The bootstrap peer and the router take connections, and never answer.
	var silent *net.TCPAddr
	l.try(func() error {
		host, err := l.rig.Host(l.network, unlimited)
		if err != nil {
			return err
		}
		listener, err := l.rig.Listen(host)
		if err == nil {
			silent, _ = listener.Addr().(*net.TCPAddr)
		}
		return err
	})
	if l.err != nil {
		return plan{}
	}
	bootstrap := fmt.Sprintf("/ip4/%s/tcp/%d/p2p/%s", silent.IP, silent.Port, silentPeer)

	m := l.generate(synth.Spec{Size: 1 << 20, Seed: 1})
	fromTswap, fromKubo := l.seeder(defaultTswap, unlimited, m), l.seeder(stockKubo, unlimited, m)
	get := func(name string, fetcher tool) row {
		return l.row(name, scene{fetcher: fetcher, seeders: []*seeder{fromTswap}, show: []metric{}}, fetch(m))
	}
	start := func(name string, bootstrap ...string) row {
		return row{name: name, program: kuboProgram, run: func(r *rig.Rig) (sample, error) {
			return coldKubo(r, l.network, append([]string{}, bootstrap...), fromKubo, m)
		}}
	}
	return plan{
		size: m.size, baseline: alone,
		rows: []row{
			get(private, defaultTswap),
			get(public, publicTswap{"TSWAP_BOOTSTRAP=" + bootstrap, "TSWAP_ROUTERS=http://" + silent.String()}),
			start(cold, bootstrap),
			start(alone),
		},
		targets: []target{
			{"public's time, against private", timeRatio(public, private), atMost, 1.5, inTimes},
			{"private, against starting kubo", speedRatio(private, alone), atLeast, 1, inTimes},
			{"public, against starting kubo", speedRatio(public, alone), atLeast, 1, inTimes},
		},
	}
}

// publicTswap is tswap in public mode, with these settings in its environment.
type publicTswap []string

func (publicTswap) program() program { return tswapProgram }

func (settings publicTswap) node(r *rig.Rig, host *rig.Host) (node, error) {
	n, err := r.PublicTswap(host, settings...)
	return &tswapNode{Tswap: n}, err
}

// coldKubo times kubo from its daemon's start to the end of its get. Making its
// repo and stopping it are left out, though tswap's time has both.
func coldKubo(r *rig.Rig, network *rig.Network, bootstrap []string, from *seeder, m *model) (_ sample, err error) {
	if err := from.load(); err != nil {
		return nil, err
	}
	addr, err := from.node.serve()
	defer func() { err = errors.Join(err, from.node.stop()) }()
	if err != nil {
		return nil, err
	}
	host, err := r.Host(network, unlimited)
	if err != nil {
		return nil, err
	}
	k, err := r.Kubo(rig.KuboOptions{Host: host, Config: map[string]any{"Bootstrap": bootstrap}})
	if err != nil {
		return nil, err
	}
	rig.Settle(from.node.daemon())
	rig.SyncDisks()

	began, out := time.Now(), r.Path("out")
	daemon, err := k.Start("daemon")
	if err != nil {
		return nil, err
	}
	if _, err := daemon.Line("Daemon is ready"); err != nil {
		return nil, err
	}
	if err := k.Connect(addr); err != nil {
		return nil, err
	}
	if _, err := k.Run("get", from.refs[m], "-o", out, "--progress=false"); err != nil {
		return nil, err
	}
	return sample{seconds: time.Since(began).Seconds()}, m.tree.Check(out)
}
