package main

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/internal/rig"
)

// clientsSuite is tswap as Python programs meet it. Their scripts time themselves,
// so that starting Python is left out.
var clientsSuite = suite{"clients", []benchCase{
	{name: "mirror", title: "huggingface_hub's snapshot_download of a model that the node holds", chart: speed, plan: mirror},
	{name: "first-tensor", title: "Python's stream of a model that another node holds", chart: seconds, plan: firstTensor},
}}

const snapshotScript = `
import json, sys, time
from huggingface_hub import snapshot_download
began = time.perf_counter()
path = snapshot_download(sys.argv[1])
print(json.dumps({"seconds": time.perf_counter() - began, "path": path}))
`

// streamScript hashes the tensors once the clock has stopped.
const streamScript = `
import hashlib, json, sys, time
import tswap
got, began = {}, time.perf_counter()
for name, array in tswap.Client(sys.argv[1]).stream(sys.argv[2], peers=sys.argv[3]):
    got[name] = array
    if len(got) == 1:
        first = time.perf_counter() - began
whole = time.perf_counter() - began
sums = {name: hashlib.sha256(array.view("u1")).hexdigest() for name, array in got.items()}
print(json.dumps({"first": first, "seconds": whole, "sums": sums}))
`

func (l *lab) clients() (c rig.Clients) {
	l.try(func() (err error) {
		c, err = l.rig.InstallClients(l.ctx)
		return err
	})
	return c
}

func runScript(r *rig.Rig, c rig.Command, result any) error {
	out, err := r.Run(c)
	if err != nil {
		return err
	}
	return json.Unmarshal([]byte(out), result)
}

func mirror(l *lab) plan {
	const ours, plain = "tswap's mirror", "a plain Go file server"
	clients, folder := l.clients(), l.rig.Path("repo")
	file := filepath.Join(folder, "model.safetensors")
	l.try(func() error { return cmp.Or(os.Mkdir(folder, 0o755), synth.Write(file, l.spec(1))) })
	m := l.open(folder)
	download := func(t *trial, url, repo string) (sample, error) {
		var result struct {
			Seconds float64
			Path    string
		}
		if err := cmp.Or(t.calm(m.size, m.path), runScript(t.rig, t.rig.Python(clients, url, "-c", snapshotScript, repo), &result)); err != nil {
			return nil, err
		}
		return sample{seconds: result.Seconds, speed: float64(m.size) / result.Seconds}, m.tree.Check(result.Path)
	}
	holder := l.seeder(defaultTswap, unlimited, m)
	return plan{
		size: m.size, baseline: plain,
		rows: []row{
			l.row(ours, scene{fetcher: defaultTswap, seeders: []*seeder{holder}}, func(t *trial) (sample, error) {
				id, err := holder.node.(*tswapNode).Identity()
				if err != nil {
					return nil, err
				}
				return download(t, id.HTTP, "ipfs/"+t.ref(m))
			}),
			l.row(plain, scene{fetcher: ceiling{}}, func(t *trial) (sample, error) {
				_, url, err := startServingRole(t.rig, fileServerCommand, file)
				if err != nil {
					return nil, err
				}
				return download(t, url, "plain/model")
			}),
		},
		targets: []target{{"the mirror's share of the plain server's speed", speedRatio(ours, plain), atLeast, 0.8, inPercent}},
	}
}

func firstTensor(l *lab) plan {
	clients, m := l.clients(), l.generate(l.spec(1))
	s := scene{fetcher: tswap{resident: true}, seeders: []*seeder{l.seeder(defaultTswap, unlimited, m)}, show: []metric{speed, firstShare}}
	return plan{
		size: m.size,
		rows: []row{l.row(tswapRow, s, func(t *trial) (sample, error) {
			var result struct {
				First, Seconds float64
				Sums           map[string]string
			}
			n := t.nodes[0].(*tswapNode)
			script := t.rig.Python(clients, "", "-c", streamScript, n.Repo, t.ref(m), n.seeders[0])
			if err := cmp.Or(t.calm(m.size), runScript(t.rig, script, &result)); err != nil {
				return nil, err
			}
			measured := sample{seconds: result.Seconds, speed: float64(m.size) / result.Seconds, firstShare: result.First / result.Seconds}
			return measured, checkSums(m.path, result.Sums)
		})},
		targets: []target{{"the first tensor's time, against the whole's", median(tswapRow, firstShare), atMost, 0.1, inPercent}},
	}
}

func checkSums(path string, sums map[string]string) error {
	tensors, err := rig.ReadTensors(path)
	for name, t := range tensors {
		if data, err := t.Read(path); err != nil || sums[name] != fmt.Sprintf("%x", sha256.Sum256(data)) {
			return cmp.Or(err, fmt.Errorf("wrong output: tensor %s differs", name))
		}
	}
	return err
}
