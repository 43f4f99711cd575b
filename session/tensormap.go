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

// TensorMap returns a listed session's tensors in the order in which it asks for
// them, in at most 512 cells.
func (x *Exchange) TensorMap(id uint64) (cells []Cell) {
	tensors := query(x, func() *[]*tensorProgress {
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
