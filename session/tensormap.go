package session

import (
	"slices"
	"sync/atomic"
)

// maxCells bounds a map of tensors.
const maxCells = 512

type tensorProgress struct {
	name    string
	tensors int
	size    int64
	done    atomic.Int64
}

// Cell is a tensor, or a run of them, and how much of it has arrived.
type Cell struct {
	// Name is that of the first of Tensors tensors.
	Name    string `json:"name"`
	Tensors int    `json:"tensors"`
	Size    int64  `json:"size"`
	Done    int64  `json:"done"`
}

func (s *Session) track(spans []Span) {
	var all []*tensorProgress
	for i := range spans {
		if span := &spans[i]; span.Name != "" {
			span.progress = &tensorProgress{name: span.Name, tensors: 1 + span.Others, size: span.Size}
			all = append(all, span.progress)
		}
	}
	if len(all) > 0 {
		s.tensors.Store(&all)
	}
}

// advance counts the span's part of the bytes [from, to) as done.
func (span *Span) advance(from, to int64) {
	if span.progress != nil {
		span.progress.done.Add(min(to, span.Offset+span.Size) - max(from, span.Offset))
	}
}

// TensorMap returns a listed session's tensors in the order in which it asks for
// them, in at most 512 cells.
func (x *Exchange) TensorMap(id uint64) (cells []Cell) {
	tensors := ask(x, func() *[]*tensorProgress {
		for _, s := range slices.Concat(x.ended, x.sessions) {
			if s.id == id {
				return s.tensors.Load()
			}
		}
		return nil
	})
	if tensors == nil {
		return nil
	}
	for run := range slices.Chunk(*tensors, (len(*tensors)+maxCells-1)/maxCells) {
		cell := Cell{Name: run[0].name}
		for _, t := range run {
			cell.Tensors += t.tensors
			cell.Size += t.size
			cell.Done += t.done.Load()
		}
		cells = append(cells, cell)
	}
	return cells
}
