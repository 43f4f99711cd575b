package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/internal/rig"
	"github.com/tensorswap/tswap/internal/system/disk"
	"github.com/tensorswap/tswap/internal/system/repo"
)

// storeSuite is about the repo: the room that it takes, and how it scales.
var storeSuite = suite{"store", []benchCase{
	{name: "disk", title: "Store a model, then unpin and collect it", chart: seconds, plan: diskUse},
	{name: "scale", title: "Add and fetch ten times as much", chart: speed, plan: scaling},
	{name: "startup", title: "Start a daemon on a full repo", chart: seconds, plan: startUp},
}}

const (
	repoBytes metric = "repo_bytes" // allocated to the repo's files
	addMemory metric = "add_peak_anon_bytes"
)

// allocated counts as du does.
func allocated(dir string) (total float64, err error) {
	err = filepath.WalkDir(dir, func(_ string, d fs.DirEntry, err error) error {
		var info fs.FileInfo
		if err == nil {
			info, err = d.Info()
		}
		if err == nil {
			total += float64(disk.Used(info))
		} else if errors.Is(err, fs.ErrNotExist) {
			return nil // the daemon has just removed it
		}
		return err
	})
	return total, err
}

func diskUse(l *lab) plan {
	const stored, collected = "add, daemon up", "pin rm and gc, daemon up"
	m := l.generate(synth.Spec{Size: 2 * l.options.size, Seed: 1})
	run := func(collect bool) func(*rig.Rig) (sample, error) {
		return func(r *rig.Rig) (sample, error) {
			n := r.Tswap(rig.TswapOptions{})
			if err := n.StartDaemon(); err != nil {
				return nil, err
			}
			began := time.Now()
			root, err := n.Add(m.path)
			if err == nil && collect {
				began = time.Now()
				_, err = n.Run("pin", "rm", root)
				if err == nil {
					_, err = n.Run("gc")
				}
			}
			if err != nil {
				return nil, err
			}
			s := sample{seconds: time.Since(began).Seconds()}
			s[repoBytes], err = allocated(n.Repo)
			if err == nil {
				_, err = n.Run("verify", "-q")
			}
			return s, errors.Join(err, n.StopDaemon())
		}
	}
	return plan{
		size: m.size,
		rows: []row{{stored, tswapProgram, run(false)}, {collected, tswapProgram, run(true)}},
		targets: []target{
			{"disk use after unpinning and gc", highest(repoBytes, collected), atMost, 64 << 20, inMiB},
			{"disk use of a stored model, against its size", highest(repoBytes, stored).over(float64(max(m.size, 1))), atMost, 1.03, inTimes},
		},
	}
}

func scaling(l *lab) plan {
	const addSmall, addLarge, getSmall, getLarge = "add", "add, ten times the size", "get", "get, ten times the size"
	small, large := l.generate(l.spec(1)), l.generate(synth.Spec{Size: 10 * l.options.size, Seed: 1})
	get := func(name string, t tool, m *model) row {
		return l.row(name, scene{fetcher: t, seeders: []*seeder{l.seeder(t, unlimited, m)}}, fetch(m))
	}
	add := func(name string, m *model) row {
		return l.row(name, scene{fetcher: defaultTswap, show: []metric{speed, addMemory}}, timeAdd(m))
	}
	peakRatio := func(m metric, row, other string) figure {
		return func(r results) float64 { return highest(m, row)(r) / highest(m, other)(r) }
	}
	return plan{
		size: small.size,
		rows: []row{
			add(addSmall, small), add(addLarge, large), get(getSmall, defaultTswap, small), get(getLarge, defaultTswap, large),
			// These show how the machine itself scales.
			get("the ceiling", ceiling{}, small), get("the ceiling, ten times the size", ceiling{}, large),
		},
		targets: []target{
			{"time to add ten times as much", timeRatio(addLarge, addSmall), atMost, 11, inTimes},
			{"time to get ten times as much", timeRatio(getLarge, getSmall), atMost, 11, inTimes},
			{"peak memory to add ten times as much", peakRatio(addMemory, addLarge, addSmall), atMost, 1.25, inTimes},
			{"peak memory to get ten times as much", peakRatio(fetcherMemory, getLarge, getSmall), atMost, 1.25, inTimes},
		},
	}
}

// timeAdd copies m into a fresh repo.
func timeAdd(m *model) func(*trial) (sample, error) {
	return func(t *trial) (sample, error) {
		if err := t.calm(m.size, m.path); err != nil {
			return nil, err
		}
		n := t.rig.Tswap(rig.TswapOptions{})
		p, err := n.Start("add", "-q", m.path)
		if err != nil {
			return nil, err
		}
		usage := rig.Meter(p)
		_, err = p.Wait()
		elapsed := p.Elapsed().Seconds()
		s := sample{seconds: elapsed, speed: float64(m.size) / elapsed, addMemory: float64(usage().PeakAnon)}
		if err == nil {
			_, err = n.Run("verify", "-q")
		}
		return s, err
	}
}

func startUp(l *lab) plan {
	// A million blocks at the default size. They are large enough for the value logs,
	// as a model's are.
	const blockSize = 1100
	count := l.options.size >> 10
	empty, full := "an empty repo", fmt.Sprintf("%d blocks", count)
	start := func(name string, blocks int64) row {
		n := l.rig.Tswap(rig.TswapOptions{})
		fill := sync.OnceValue(func() error {
			if err := fillStore(repo.Dir(n.Repo), blocks, blockSize); err != nil {
				return err
			}
			var held struct{ Blocks int64 }
			if err := n.RunJSON(&held, "stats", "--json"); err != nil || held.Blocks == blocks {
				return err
			}
			return fmt.Errorf("the repo holds %d blocks, not %d", held.Blocks, blocks)
		})
		return row{name, tswapProgram, func(*rig.Rig) (sample, error) {
			if err := fill(); err != nil {
				return nil, err
			}
			rig.SyncDisks()
			began := time.Now()
			p, err := n.Start("daemon", "--listen", rig.TCP.Listen(nil))
			if err != nil {
				return nil, err
			}
			_, err = p.Line("ready")
			return sample{seconds: time.Since(began).Seconds()}, errors.Join(err, p.Stop())
		}}
	}
	return plan{
		rows:    []row{start(empty, 0), start(full, count)},
		targets: []target{{"start-up, against an empty repo", timeRatio(full, empty), atMost, 5, inTimes}},
	}
}

func fillStore(dir repo.Dir, blocks int64, size int) (err error) {
	if err := os.MkdirAll(string(dir), 0o700); err != nil {
		return err
	}
	s, err := blockstore.Open(dir.Store(), blockstore.Options{})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	job := s.Begin()
	defer job.End()
	block := make([]byte, size)
	for i := range uint64(blocks) {
		binary.LittleEndian.PutUint64(block, i)
		c, err := cid.V1Builder{Codec: cid.Raw, MhType: multihash.SHA2_256}.Sum(block)
		if err == nil {
			err = job.Write(c, block)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
