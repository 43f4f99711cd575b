package check

import (
	"context"
	"fmt"
	"maps"
	"path"
	"slices"
	"sort"
	"strings"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/session"
)

const (
	// maxDamage bounds the list of one call of Verify.
	maxDamage = 10_000
	// maxDamagedLinks bounds the search under one root, where a few blocks can lead to one
	// bad block in endless ways.
	maxDamagedLinks = 1 << 21
)

// Damage is node.Damage.
type Damage struct {
	Root     string
	Name     string
	File     string
	Offset   int64
	Size     int64
	Tensors  []string
	Block    string
	Problem  string
	Repaired bool
}

// locator finds every place under a root at which a bad block lies.
type locator struct {
	*rootCheck
	// above holds the blocks that lead to a bad one.
	above    map[cid.Cid]struct{}
	located  map[cid.Cid]struct{} // the bad blocks that have been listed
	followed int                  // links
}

// place is where under a root a link leads.
type place struct {
	path   string
	inFile bool
	offset int64
	depth  int
}

// locate adds the root's bad blocks to the result, by file and tensor.
func (r *rootCheck) locate(ctx context.Context) {
	l := &locator{rootCheck: r, above: map[cid.Cid]struct{}{}, located: map[cid.Cid]struct{}{}}
	l.markAbove(ctx)
	l.descend(ctx, dag.Link{CID: r.root.CID}, place{})
	// What is left lies in no file or folder that can still be read.
	byKey := func(a, b cid.Cid) int { return strings.Compare(a.KeyString(), b.KeyString()) }
	for _, c := range slices.SortedFunc(maps.Keys(r.bad), byKey) {
		if _, ok := l.located[c]; !ok {
			l.add(dag.Link{CID: c}, place{})
		}
	}
	if l.exhausted() {
		r.result.Warnings = append(r.result.Warnings, fmt.Sprintf("the damage under %s is too much to list in full", r.root.CID))
	}
}

func (l *locator) exhausted() bool {
	return len(l.result.Damage) >= maxDamage || l.followed >= maxDamagedLinks
}

// damaged reports whether a link leads to a bad block, at once or further down.
func (l *locator) damaged(link dag.Link) bool {
	_, bad := l.bad[link.CID]
	_, above := l.above[link.CID]
	return bad || above
}

func (l *locator) markAbove(ctx context.Context) {
	walk := blockstore.Walk{
		Visit: func(link dag.Link) ([]dag.Link, error) {
			if link.CID.Type() == cid.Raw {
				return nil, nil
			}
			if node := heldNode(l.job, link.CID); node != nil {
				return node.Links, nil
			}
			return nil, nil
		},
		Leave: func(link dag.Link, links []dag.Link) {
			if slices.ContainsFunc(links, l.damaged) {
				l.above[link.CID] = struct{}{}
			}
		},
	}
	_ = walk.From(ctx, l.root.CID) // it fails only if ctx ends, which the caller sees
}

// descend lists the damage at and beneath a link. It follows every path to a bad block,
// and no other.
func (l *locator) descend(ctx context.Context, link dag.Link, at place) {
	if !l.damaged(link) || at.depth > dag.MaxDepth || l.exhausted() || ctx.Err() != nil {
		return
	}
	var node *dag.Node
	if link.CID.Type() != cid.Raw || !at.inFile {
		node = heldNode(l.job, link.CID)
	}
	startsFile := node != nil && node.Kind == dag.File && !at.inFile
	if startsFile {
		link.Size = node.Size
	}
	first := len(l.result.Damage)
	if _, bad := l.bad[link.CID]; bad {
		l.add(link, at)
	}
	if _, above := l.above[link.CID]; above && node != nil {
		l.descendLinks(ctx, node, at)
	}
	if startsFile {
		l.nameTensors(ctx, session.Entry{Path: at.path, CID: link.CID, Node: node}, l.result.Damage[first:])
	}
}

func (l *locator) descendLinks(ctx context.Context, node *dag.Node, at place) {
	at.depth++
	at.inFile = node.Kind == dag.File
	at.offset += int64(len(node.Data))
	for _, link := range node.Links {
		child := at
		if !at.inFile {
			child.path = path.Join(at.path, link.Name)
			child.offset = 0
		}
		l.descend(ctx, link, child)
		at.offset += link.Size
	}
	l.followed += len(node.Links)
}

// add lists a bad block, as part of the last run if it belongs to that.
func (l *locator) add(link dag.Link, at place) {
	l.located[link.CID] = struct{}{}
	f := l.bad[link.CID]
	d := Damage{
		Root: l.root.CID.String(), Name: l.root.Name, File: at.path, Offset: at.offset, Size: link.Size,
		Problem: f.problem, Repaired: f.repaired,
	}
	list := l.result.Damage
	if at.inFile && len(list) > 0 && list[len(list)-1].continuedBy(d) {
		last := &list[len(list)-1]
		last.Size = max(last.Size, d.Offset+d.Size-last.Offset)
		return
	}
	if len(list) < maxDamage {
		d.Block = link.CID.String()
		l.result.Damage = append(l.result.Damage, d)
	}
}

// continuedBy reports whether next is the same damage, and starts within or just after d.
func (d Damage) continuedBy(next Damage) bool {
	same := d.Root == next.Root && d.File == next.File && d.Problem == next.Problem && d.Repaired == next.Repaired
	return same && d.Size > 0 && d.Offset <= next.Offset && next.Offset <= d.Offset+d.Size
}

// nameTensors fills in the tensors of a file's runs, if its header can be read.
func (l *locator) nameTensors(ctx context.Context, file session.Entry, runs []Damage) {
	f := l.Fetcher.HeldAsIs(ctx, address.Ref{Root: file.CID}, l.job)
	defer f.End(nil)
	layout, err := model.Parse(f.File(file, nil), file.Node.Size)
	if err != nil {
		return
	}
	for i := range runs {
		run := &runs[i]
		end := sort.Search(len(layout.Tensors), func(i int) bool { return layout.Tensors[i].Offset >= run.Offset+run.Size })
		for _, t := range layout.Tensors[:end] {
			if t.Size > 0 && t.Offset+t.Size > run.Offset {
				run.Tensors = append(run.Tensors, t.Name)
			}
		}
	}
}

// heldNode returns a block of the repo as UnixFS, or nil if it is not there or is something
// else.
func heldNode(job *blockstore.Job, c cid.Cid) *dag.Node {
	block, _, err := job.Verify(c, nil)
	if err != nil {
		return nil
	}
	node, err := dag.Decode(c, block)
	if err != nil {
		return nil
	}
	return node
}
