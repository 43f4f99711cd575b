package blockstore_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"github.com/tensorswap/tswap/blockstore"
)

// graph maps a block's one-letter name to the names that it links to.
type graph map[string]string

// In the diamond, d and the leaf e are each reached in two ways.
var diamond = graph{"a": "bce", "b": "d", "c": "d", "d": "e"}

func named(name string) cid.Cid {
	hash, _ := multihash.Encode([]byte(name), multihash.IDENTITY)
	return cid.NewCidV1(cid.Raw, hash)
}

func nameOf(l blockstore.Link) string { return string(l.CID.Hash()[2:]) }

func (g graph) links(l blockstore.Link) (links []blockstore.Link) {
	for _, child := range g[nameOf(l)] {
		links = append(links, blockstore.Link{CID: named(string(child))})
	}
	return links
}

func TestWalkGoesDepthFirstAndLeavesChildrenBeforeParents(t *testing.T) {
	for forget, want := range map[bool]string{false: "(a(b(d(e)))(c))", true: "(a(b(d(e)))(c)(e))"} {
		var trace string
		walk := blockstore.Walk{
			ForgetLeaves: forget,
			Visit: func(l blockstore.Link) ([]blockstore.Link, error) {
				trace += "(" + nameOf(l)
				return diamond.links(l), nil
			},
			Leave: func(blockstore.Link, []blockstore.Link) { trace += ")" },
		}
		for range 2 { // the second time, all has been seen
			if err := walk.From(t.Context(), named("a")); err != nil || trace != want {
				t.Errorf("with ForgetLeaves %v, the walk went %s, %v; want %s", forget, trace, err, want)
			}
		}
	}
}

func TestParallelWalkVisitsEachBlockOnce(t *testing.T) {
	var mu sync.Mutex
	var visited []string
	walk := blockstore.Walk{Visit: func(l blockstore.Link) ([]blockstore.Link, error) {
		mu.Lock()
		defer mu.Unlock()
		visited = append(visited, nameOf(l))
		return diamond.links(l), nil
	}}
	err := walk.InParallel(t.Context(), named("c"), named("a"), named("c"))
	slices.Sort(visited)
	if got := strings.Join(visited, ""); err != nil || got != "abcde" {
		t.Errorf("visited %s, %v", got, err)
	}
}

func TestWalkEndsAtAnErrorAndWithItsContext(t *testing.T) {
	errStop := errors.New("stop")
	for how, run := range map[string]func(*blockstore.Walk, context.Context) error{
		"From":       func(w *blockstore.Walk, ctx context.Context) error { return w.From(ctx, named("a")) },
		"InParallel": func(w *blockstore.Walk, ctx context.Context) error { return w.InParallel(ctx, named("a")) },
	} {
		for _, cancels := range []bool{false, true} {
			ctx, cancel := context.WithCancelCause(t.Context())
			visits := 0
			err := run(&blockstore.Walk{Visit: func(l blockstore.Link) ([]blockstore.Link, error) {
				visits++
				if cancels {
					cancel(errStop)
					return diamond.links(l), nil
				}
				return diamond.links(l), errStop
			}}, ctx)
			cancel(nil)
			if !errors.Is(err, errStop) || visits != 1 {
				t.Errorf("%s, cancelled %v: %v after %d visits", how, cancels, err, visits)
			}
		}
	}
}
