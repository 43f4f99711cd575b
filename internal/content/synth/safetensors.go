package synth

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
)

// Tensor is one tensor of a hand-made file.
type Tensor struct {
	Name, DType string
	Shape       []int64
	Data        []byte
}

// Safetensors returns a file that holds the tensors in the order given. It does
// not check that a tensor's data fits its shape.
func Safetensors(tensors ...Tensor) []byte {
	entries := make([]entry, len(tensors))
	for i, t := range tensors {
		entries[i] = entry{t.Name, t.DType, t.Shape, int64(len(t.Data))}
	}
	file := header(entries, nil)
	for _, t := range tensors {
		file = append(file, t.Data...)
	}
	return file
}

type entry struct {
	name, dtype string
	shape       []int64
	size        int64
}

func header(entries []entry, metadata map[string]string) []byte {
	b := append(make([]byte, 8), '{')
	if metadata != nil {
		b = fmt.Appendf(b, `"__metadata__":%s`, toJSON(metadata))
	}
	var offset int64
	for i, e := range entries {
		if i > 0 || metadata != nil {
			b = append(b, ',')
		}
		b = fmt.Appendf(b, `%s:{"dtype":%s,"shape":%s,"data_offsets":[%d,%d]}`,
			toJSON(e.name), toJSON(e.dtype), toJSON(append([]int64{}, e.shape...)), offset, offset+e.size)
		offset += e.size
	}
	b = append(b, '}')
	for len(b)%8 != 0 {
		b = append(b, ' ')
	}
	binary.LittleEndian.PutUint64(b, uint64(len(b)-8))
	return b
}

func toJSON[T string | []int64 | map[string]string](v T) []byte {
	b, _ := json.Marshal(v) // these types always encode
	return b
}
