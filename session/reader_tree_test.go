package session

import (
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/content/unixfs"
)

// walk returns the paths that a walk visits, sorted. It calls how.Visit too, if set.
func (r *rig) walk(p *fakePeer, root cid.Cid, how Tree) ([]string, error) {
	r.Helper()
	s := r.start(Options{}, p)
	e, err := s.Resolve(root, nil)
	r.check(err)
	var mu sync.Mutex
	var paths []string
	visit := how.Visit
	how.Visit = func(e Entry) error {
		mu.Lock()
		defer mu.Unlock()
		paths = append(paths, e.Path)
		if visit == nil {
			return nil
		}
		return visit(e)
	}
	err = s.Walk(e, how)
	s.End(err)
	slices.Sort(paths)
	return paths, err
}

func TestResolveFetchesOnlyTheBlocksOnThePath(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest)
		sub := p.folder(named("config.json", p.leaf("{}")), named("other", p.leaf("other")))
		root := p.folder(named("README", p.leaf("readme")), named("sub", sub))
		s := r.start(Options{}, p)
		e, err := s.Resolve(root.CID, []string{"sub", "config.json"})
		r.check(err)
		if string(e.Node.Data) != "{}" || !slices.Equal(p.asked(), []cid.Cid{root.CID, sub.CID, rawCID("{}")}) {
			r.Errorf("got %q, having asked for %v", e.Node.Data, p.asked())
		}
		if !r.holds(root) || !r.holds(sub) || r.holds(dag.Link{CID: e.CID}) {
			r.Error("the store should have the folders, and not the content")
		}

		_, err = s.Resolve(root.CID, []string{"sub", "absent"})
		r.wantError(err, fs.ErrNotExist, `/sub" has no "absent"`)
		_, err = s.Resolve(root.CID, []string{"README", "below"})
		r.wantError(err, fs.ErrNotExist, `/README" is a file`)
	})
}

func TestAShardedFolderIsResolvedAndWalked(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest)
		var entries []unixfs.Entry
		want := []string{""}
		for i := range 300 {
			name := fmt.Sprintf("%03d%s", i, strings.Repeat("x", 1000))
			entries = append(entries, unixfs.Entry{Name: name, Link: unixfs.Link{CID: p.leaf(name).CID}})
			want = append(want, name)
		}
		shards := 0
		root, err := unixfs.V1.Folder(entries, func(c cid.Cid, block []byte) error {
			shards++
			p.hold(c, block)
			return nil
		})
		r.check(err)
		if shards < 10 {
			r.Fatalf("the folder has only %d blocks", shards)
		}

		s := r.start(Options{}, p)
		for _, name := range want[1:] {
			e, err := s.Resolve(root.CID, []string{name})
			r.check(err)
			if e.CID != rawCID(name) {
				r.Fatalf("%.3s led to another file", name)
			}
		}
		_, err = s.Resolve(root.CID, []string{"absent"})
		r.wantError(err, fs.ErrNotExist)

		paths, err := r.walk(p, root.CID, Tree{})
		r.check(err)
		if !slices.Equal(paths, want) {
			r.Errorf("visited %d paths, want %d", len(paths), len(want))
		}
	})
}

func TestAWalkRefusesUnsafeAndRepeatedNames(t *testing.T) {
	for name, phrase := range map[string]string{
		"": "unsafe name", ".": "unsafe name", "..": "unsafe name", "a/b": "unsafe name", "/etc": "unsafe name",
		"a\x00": "unsafe name", "good": "two entries named",
	} {
		simulate(t, func(r *rig) {
			p := r.peer("a", honest)
			sub := p.folder(named("good", p.leaf("good")), named(name, p.leaf("bad")))
			paths, err := r.walk(p, p.folder(named("sub", sub)).CID, Tree{})
			r.wantError(err, ErrMalformed, phrase, `folder "sub"`)
			r.wantAsked(p, "bad", 0)
			if !slices.Equal(paths, []string{"", "sub"}) {
				r.Errorf("with the name %q, visited %q", name, paths)
			}
		})
	}
}

func TestAWalkRefusesEndlessDepthAndLongPaths(t *testing.T) {
	for name, phrase := range map[string]string{"d": "levels deep", strings.Repeat("d", 1000): "a path of more than"} {
		simulate(t, func(r *rig) {
			p := r.peer("a", honest)
			root := p.folder()
			for range dag.MaxDepth {
				root = p.folder(named(name, root))
			}
			_, err := r.walk(p, root.CID, Tree{})
			r.wantError(err, ErrMalformed, phrase)
		})
	}
}

func TestAWalkFetchesNothingThatIsUnwantedSkippedOrResumed(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest)
		root := p.folder(
			named("unwanted", p.leaf("unwanted")),
			named("skipped", p.folder(named("inside", p.leaf("inside")))),
			named("resumed", p.leaf("resumed")),
			named("stale", p.leaf("stale")),
		)
		var inPlace []string
		paths, err := r.walk(p, root.CID, Tree{
			Want:   func(path string, _ dag.Link) bool { return path != "unwanted" },
			Resume: func(string, func(int) []byte) []byte { return []byte("resumed") },
			Visit: func(e Entry) error {
				if e.InPlace {
					inPlace = append(inPlace, e.Path)
				}
				if e.Path == "skipped" {
					return fs.SkipDir
				}
				return nil
			},
		})
		r.check(err)
		if !slices.Equal(paths, []string{"", "resumed", "skipped", "stale"}) || !slices.Equal(inPlace, []string{"resumed"}) {
			r.Errorf("visited %q, of which %q in place", paths, inPlace)
		}
		for content, times := range map[string]int{"unwanted": 0, "inside": 0, "resumed": 0, "stale": 1} {
			r.wantAsked(p, content, times)
		}
	})
}

func TestBlocksVisitsEachBlockOfADAGOnce(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest)
		shared := p.file(p.leaf("one"), p.leaf("two"), p.leaf("one"))
		root := p.folder(named("a", shared), named("b", shared))
		visited := make(chan cid.Cid, 16)
		r.check(r.start(Options{}, p).Blocks(root.CID, func(c cid.Cid, _ []byte) error {
			visited <- c
			return nil
		}))
		if len(visited) != 4 || len(p.asked()) != 4 {
			r.Errorf("%d visits and %d wants for 4 blocks", len(visited), len(p.asked()))
		}
	})
}
