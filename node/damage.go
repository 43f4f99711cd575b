package node

import (
	"context"
	"fmt"
	"maps"
	"path"
	"slices"
	"sort"
	"strings"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/session"
)

const (
	// maxDamage bounds the list of one call of Verify.
	maxDamage = 10_000
	// maxDamagedLinks bounds the search under one root, where a few blocks can lead
	// to one bad block in endless ways.
	maxDamagedLinks = 1 << 21
)

// Damage is a run of a file's bytes that is damaged or missing, or else one block
// that is no part of a file.
type Damage struct {
	// Root is the CID that was verified, and Name its pin's name.
	Root string `json:"root"`
	Name string `json:"name,omitempty"`
	// File is the path below Root of the file or folder, and empty for Root itself.
	File string `json:"file"`
	// Offset and Size are in bytes of the file. Size is 0 where the file's first
	// block is lost, and all of it is in doubt.
	Offset int64 `json:"offset"`
	Size   int64 `json:"size"`
	// Tensors names those that have bytes in the run, if the header can be read.
	Tensors []string `json:"tensors,omitempty"`
	// Block is the first bad block of the run.
	Block    string `json:"block"`
	Problem  string `json:"problem"`
	Repaired bool   `json:"repaired"`
}

// locator finds where under a root its bad blocks lie.
type locator struct {
	*verification
	clean   map[cid.Cid]struct{} // subtrees with no bad block
	located map[cid.Cid]struct{}
	steps   int
}

// locate adds the root's bad blocks to the result, by file and tensor.
func (v *verification) locate(ctx context.Context) {
	l := &locator{verification: v, clean: map[cid.Cid]struct{}{}, located: map[cid.Cid]struct{}{}}
	l.visit(ctx, dag.Link{CID: v.root.CID}, spot{})
	for _, c := range slices.SortedFunc(maps.Keys(v.bad), func(a, b cid.Cid) int { return strings.Compare(a.KeyString(), b.KeyString()) }) {
		if _, ok := l.located[c]; !ok {
			l.add(dag.Link{CID: c}, spot{})
		}
	}
	if l.exhausted() {
		v.result.Warnings = append(v.result.Warnings, fmt.Sprintf("the damage under %s is too much to list in full", v.root.CID))
	}
}

func (l *locator) exhausted() bool {
	return len(l.result.Damage) >= maxDamage || l.steps >= maxDamagedLinks
}

// spot is a place under a root.
type spot struct {
	path   string
	inFile bool
	offset int64
	depth  int
}

// visit lists the damage at and beneath a link, and reports whether there is any.
func (l *locator) visit(ctx context.Context, link dag.Link, at spot) (damaged bool) {
	if _, clean := l.clean[link.CID]; clean || at.depth > dag.MaxDepth || l.exhausted() || ctx.Err() != nil {
		return false
	}
	_, damaged = l.bad[link.CID]
	if !damaged && link.CID.Type() == cid.Raw {
		return false
	}
	var node *dag.Node
	if link.CID.Type() != cid.Raw || !at.inFile {
		node = heldNode(l.job, link.CID)
	}
	first := len(l.result.Damage)
	isFile := node != nil && node.Kind == dag.File && !at.inFile
	if isFile {
		link.Size = node.Size
	}
	if damaged {
		l.add(link, at)
	}
	if node != nil && l.visitLinks(ctx, node, at) {
		damaged = true
	}
	if !damaged {
		l.clean[link.CID] = struct{}{}
	} else if isFile {
		l.nameTensors(ctx, session.Entry{Path: at.path, CID: link.CID, Node: node}, l.result.Damage[first:])
	}
	return damaged
}

func (l *locator) visitLinks(ctx context.Context, node *dag.Node, at spot) (damaged bool) {
	at.depth++
	at.inFile = node.Kind == dag.File
	at.offset += int64(len(node.Data))
	for _, link := range node.Links {
		child := at
		if !at.inFile {
			child.path, child.offset = path.Join(at.path, link.Name), 0
		}
		damaged = l.visit(ctx, link, child) || damaged
		at.offset += link.Size
	}
	if damaged {
		l.steps += len(node.Links)
	}
	return damaged
}

// add lists a bad block, as part of the last run if it belongs to that.
func (l *locator) add(link dag.Link, at spot) {
	l.located[link.CID] = struct{}{}
	f := l.bad[link.CID]
	d := Damage{
		Root: l.root.CID.String(), Name: l.root.Name, File: at.path, Offset: at.offset, Size: link.Size,
		Problem: f.problem, Repaired: f.repaired,
	}
	if list := l.result.Damage; len(list) > 0 && at.inFile {
		last := &list[len(list)-1]
		if last.Root == d.Root && last.File == d.File && last.Problem == d.Problem && last.Repaired == d.Repaired &&
			last.Size > 0 && last.Offset <= d.Offset && d.Offset <= last.Offset+last.Size {
			last.Size = max(last.Size, d.Offset+d.Size-last.Offset)
			return
		}
	}
	if len(l.result.Damage) < maxDamage {
		d.Block = link.CID.String()
		l.result.Damage = append(l.result.Damage, d)
	}
}

// nameTensors fills in the tensors of a file's runs.
func (l *locator) nameTensors(ctx context.Context, file session.Entry, runs []Damage) {
	f := l.n.exchange.Start(ctx, session.Options{Root: file.CID, Store: sparingStore{jobStore{l.job, l.n.store}}, Offline: true})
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

// sparingStore reads without dropping references, so that a file which is put back
// after Verify makes its pin whole again.
type sparingStore struct{ jobStore }

func (s sparingStore) Read(c cid.Cid, alloc func(int) []byte) ([]byte, error) {
	block, _, err := s.Verify(c, alloc)
	return block, err
}
