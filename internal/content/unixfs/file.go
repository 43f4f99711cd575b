package unixfs

import "iter"

// Chunk is the part of a file that one leaf holds.
type Chunk struct {
	Offset int64
	Length int
	Last   bool // it ends its span
}

// Chunks lists the leaves of a file of size bytes that is split into spans at
// cuts, which ascend strictly between 0 and size. An empty file has one leaf.
func (p Params) Chunks(size int64, cuts []int64) iter.Seq[Chunk] {
	return func(yield func(Chunk) bool) {
		var at int64
		for i := 0; i <= len(cuts); i++ {
			end := size
			if i < len(cuts) {
				end = cuts[i]
			}
			for last := false; !last; {
				n := min(end-at, p.ChunkSize)
				last = at+n == end
				if !yield(Chunk{at, int(n), last}) {
					return
				}
				at += n
			}
		}
	}
}

// File builds a file's inner nodes from its leaves: a balanced tree over each
// span, and a balanced tree over those. It holds one open node per level.
type File struct{ span, spans tree }

// NewFile returns a File that hands each inner node to put, children first.
func (p Params) NewFile(put Put) *File {
	return &File{tree{p: p, put: put}, tree{p: p, put: put}}
}

// Add appends the next leaf; last is its Chunk's.
func (f *File) Add(leaf Link, last bool) error {
	if err := f.span.add(0, leaf); err != nil || !last {
		return err
	}
	root, err := f.span.root()
	if err != nil {
		return err
	}
	return f.spans.add(0, root)
}

// Root finishes the file, after at least one span has ended.
func (f *File) Root() (Link, error) { return f.spans.root() }

// tree is kubo's balanced layout: nodes fill from the left, everything added
// lies at the same depth, and a lone item is its own root.
type tree struct {
	p      Params
	put    Put
	levels [][]Link // those in use are not empty
}

func (t *tree) add(level int, l Link) error {
	if level == len(t.levels) {
		t.levels = append(t.levels, nil)
	}
	if len(t.levels[level]) == t.p.maxLinks {
		if err := t.close(level); err != nil {
			return err
		}
	}
	t.levels[level] = append(t.levels[level], l)
	return nil
}

// close makes a node of a level's links and adds it to the level above.
func (t *tree) close(level int) error {
	var n node
	var size int64
	for _, l := range t.levels[level] {
		n.link("", l)
		size += l.Size
	}
	data := appendVarint(appendVarint(nil, fsType, typeFile), fsFileSize, uint64(size))
	for _, l := range t.levels[level] {
		data = appendVarint(data, fsBlockSizes, uint64(l.Size))
	}
	n.data(data)
	t.levels[level] = t.levels[level][:0]
	parent, err := t.p.store(n, size, t.put)
	if err != nil {
		return err
	}
	return t.add(level+1, parent)
}

// root closes the open nodes and leaves the tree empty.
func (t *tree) root() (Link, error) {
	for level := 0; ; level++ {
		if links := t.levels[level]; level == len(t.levels)-1 && len(links) == 1 {
			t.levels = t.levels[:1]
			t.levels[0] = t.levels[0][:0]
			return links[0], nil
		}
		if err := t.close(level); err != nil {
			return Link{}, err
		}
	}
}
