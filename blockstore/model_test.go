package blockstore

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/ipfs/go-cid"
	"pgregory.net/rapid"
)

// model is what a store should hold, in plain maps.
type model struct {
	dir, files string
	store      *Store
	leaves     []block
	stored     map[cid.Cid]block
	inFile     map[cid.Cid]bool // each leaf has a file of its own
	pins       map[cid.Cid][]block
	job        *Job
	held       map[cid.Cid]bool
}

func (m *model) actions() map[string]func(*rapid.T) {
	leaf := rapid.SampledFrom(m.leaves)
	path := func(b block) string { return filepath.Join(m.files, b.cid.String()) }
	put := func(t *rapid.T, b block) {
		must(t, m.job.Write(b.cid, b.data))
		m.stored[b.cid], m.held[b.cid] = b, true
	}
	endJob := func(*rapid.T) {
		m.job.End()
		m.job, m.held = m.store.Begin(), map[cid.Cid]bool{}
	}
	return map[string]func(*rapid.T){
		"write": func(t *rapid.T) { put(t, leaf.Draw(t, "leaf")) },
		"refer": func(t *rapid.T) {
			b := leaf.Draw(t, "leaf")
			writeFile(t, path(b), b)
			must(t, m.job.Refer(b.cid, b.data, Ref{Path: path(b), Length: len(b.data)}))
			m.inFile[b.cid], m.held[b.cid] = true, true
		},
		"delete a file": func(t *rapid.T) {
			b := leaf.Draw(t, "leaf")
			must(t, os.RemoveAll(path(b)))
			delete(m.inFile, b.cid)
		},
		"pin": func(t *rapid.T) {
			children := rapid.SliceOfN(leaf, 0, 3).Draw(t, "children")
			root := parent(children...)
			put(t, root)
			must(t, m.store.Pin(Pin{CID: root.cid}))
			m.pins[root.cid] = children
		},
		"unpin": func(t *rapid.T) {
			pins, err := m.store.Pins()
			must(t, err)
			if len(pins) > 0 {
				c := pins[rapid.IntRange(0, 100).Draw(t, "pin")%len(pins)].CID
				must(t, m.store.Unpin(c))
				delete(m.pins, c)
			}
		},
		"end the job": endJob,
		"gc": func(t *rapid.T) {
			_, err := m.store.GC(t.Context())
			must(t, err)
			m.collect()
		},
		"reopen": func(t *rapid.T) {
			must(t, m.store.Close())
			var err error
			m.store, err = Open(m.dir, smallDisk())
			must(t, err)
			endJob(t)
		},
		"": m.check,
	}
}

func (m *model) collect() {
	needed := func(c cid.Cid) bool {
		for root, children := range m.pins {
			if root == c || slices.ContainsFunc(children, func(b block) bool { return b.cid == c }) {
				return true
			}
		}
		return m.held[c]
	}
	for c := range m.stored {
		if !needed(c) {
			delete(m.stored, c)
		}
	}
	for c := range m.inFile {
		m.inFile[c] = m.inFile[c] && needed(c)
	}
}

func (m *model) check(t *rapid.T) {
	var storedBytes int64
	for _, b := range m.stored {
		wantHeld(t, m.store, b)
		storedBytes += int64(len(b.data))
	}
	for _, b := range m.leaves {
		if _, ok := m.stored[b.cid]; ok || m.inFile[b.cid] {
			wantHeld(t, m.store, b)
		} else {
			wantGone(t, m.store, b)
		}
	}
	pins, err := m.store.Pins()
	must(t, err)
	if len(pins) != len(m.pins) {
		t.Fatalf("%d pins, want %d", len(pins), len(m.pins))
	}
	if rapid.IntRange(0, 3).Draw(t, "stats") == 0 { // not always: it empties the queue
		if st, err := m.store.Stats(); err != nil || st.StoredBytes != storedBytes {
			t.Fatalf("%+v, %v; want %d bytes stored", st, err, storedBytes)
		}
	}
}

func TestAgreesWithAModel(t *testing.T) {
	for name, value := range map[string]int{"rapid.seed": 1, "rapid.checks": 12} {
		if f := flag.Lookup(name); f.Value.String() == f.DefValue {
			must(t, flag.Set(name, fmt.Sprint(value)))
		}
	}
	leaves := slices.Concat(rawBlocks(1, 3, 50), rawBlocks(2, 2, 3000), rawBlocks(3, 3, 200_000))
	rapid.Check(t, func(rt *rapid.T) {
		m := &model{
			dir: t.TempDir(), files: t.TempDir(), leaves: leaves,
			stored: map[cid.Cid]block{}, inFile: map[cid.Cid]bool{}, pins: map[cid.Cid][]block{}, held: map[cid.Cid]bool{},
		}
		m.store = open(t, m.dir, smallDisk())
		defer func() { must(rt, m.store.Close()) }()
		m.job = m.store.Begin()
		rt.Repeat(m.actions())
	})
}
