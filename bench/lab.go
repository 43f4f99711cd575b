package main

import (
	"context"
	"maps"
	"path/filepath"
	"strings"
	"sync"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/internal/rig"
)

// Link speeds are in bits a second.
const (
	unlimited = 0
	mbit      = 1_000_000
)

// A lab holds what a case's rows share. Its methods keep the first error in
// err and do nothing after it, so that a plan reads as a list.
type lab struct {
	ctx     context.Context
	rig     *rig.Rig
	options options
	network *rig.Network // nil on loopback
	err     error
}

// A model is a file or folder to move.
type model struct {
	path string
	tree rig.Tree
	size int64
}

// try calls f unless something has failed already.
func (l *lab) try(f func() error) {
	if l.err == nil {
		l.err = f()
	}
}

// spec describes the generated model, at --size divided by divisor.
func (l *lab) spec(divisor int64) synth.Spec {
	return synth.Spec{Size: l.options.size / divisor, Seed: 1}
}

func (l *lab) generate(spec synth.Spec) *model {
	path := l.rig.Path("model.safetensors")
	l.try(func() error { return synth.Write(path, spec) })
	return l.open(path)
}

// chosenModel returns --model, or else a generated one.
func (l *lab) chosenModel() *model {
	if l.options.model != "" {
		return l.open(l.options.model)
	}
	return l.generate(l.spec(1))
}

func (l *lab) open(path string) *model {
	m := new(model)
	l.try(func() (err error) {
		m.path, err = filepath.Abs(path)
		if err == nil {
			m.tree, err = rig.ReadTree(path)
		}
		return err
	})
	maps.DeleteFunc(m.tree, func(name string, _ rig.Entry) bool { return hidden(name) })
	m.size = m.tree.Size()
	return m
}

// hidden reports whether tswap and kubo leave out a folder's entry.
func hidden(name string) bool {
	return name != "." && strings.Contains("/"+filepath.ToSlash(name), "/.")
}

// A seeder holds models. It imports them when a row first needs it, and has a
// daemon only during a run.
type seeder struct {
	load func() error // sets the rest; node stays nil if it cannot be made
	host *rig.Host
	node node
	refs map[*model]string
}

func (l *lab) seeder(t tool, uplink int64, models ...*model) *seeder {
	s := &seeder{refs: map[*model]string{}}
	s.load = sync.OnceValue(func() (err error) {
		if s.host, s.node, err = place(l.rig, t, l.network, uplink); err != nil {
			return err
		}
		for _, m := range models {
			if s.refs[m], err = s.node.add(m.path); err != nil {
				return err
			}
		}
		return nil
	})
	return s
}

// sources returns the files and folders that the seeder reads to serve.
func (s *seeder) sources() (paths []string) {
	for m := range s.refs {
		paths = append(paths, m.path)
	}
	switch n := s.node.(type) {
	case kuboNode:
		return []string{n.Repo}
	case *tswapNode:
		if n.settings.stored {
			return []string{n.Repo}
		}
		return append(paths, n.Repo)
	}
	return paths
}

// place makes a node on a new host of the network, or on loopback if that is nil.
func place(r *rig.Rig, t tool, network *rig.Network, uplink int64) (host *rig.Host, n node, err error) {
	if network != nil {
		if host, err = r.Host(network, uplink); err != nil {
			return nil, nil, err
		}
	}
	n, err = t.node(r, host)
	return host, n, err
}
