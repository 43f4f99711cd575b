package pick

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/big"
	"slices"
	"unicode/utf8"

	"github.com/tensorswap/tswap/model"
)

const maxHeader = 100_000_000 // safetensors' own limit

// dtypeBits has every dtype that the safetensors library loads. Unlike the
// importer's table, which decides CIDs, it may grow.
var dtypeBits = map[string]int64{
	"F4": 4, "F6_E2M3": 6, "F6_E3M2": 6, "BOOL": 8, "U8": 8, "I8": 8,
	"F8_E5M2": 8, "F8_E4M3": 8, "F8_E8M0": 8, "F8_E4M3FNUZ": 8, "F8_E5M2FNUZ": 8,
	"U16": 16, "I16": 16, "F16": 16, "BF16": 16, "U32": 32, "I32": 32, "F32": 32,
	"U64": 64, "I64": 64, "F64": 64, "C64": 64,
}

// Header returns the start of a safetensors file for tensors, and the offset in
// that file at which each one's bytes belong. The tensors follow the header with
// no gap, so the file's size is the header's plus theirs.
//
// The format allows no padding between tensors. To keep each aligned, wider
// dtypes come first, and offsets need not ascend.
func Header(tensors []model.Tensor) (header []byte, offsets []int64, err error) {
	return HeaderWith(tensors, nil)
}

// HeaderWith is Header for a file that has metadata.
func HeaderWith(tensors []model.Tensor, metadata map[string]string) (header []byte, offsets []int64, err error) {
	order := make([]int, len(tensors))
	seen := make(map[string]bool, len(tensors))
	for i, t := range tensors {
		if err := fits(t); err != nil {
			return nil, nil, fmt.Errorf("tensor %.200q cannot go into a safetensors file: %w; fetch its whole file instead", t.Name, err)
		}
		if seen[t.Name] {
			return nil, nil, fmt.Errorf("more than one selected tensor is named %.200q; select from fewer files", t.Name)
		}
		order[i], seen[t.Name] = i, true
	}
	slices.SortStableFunc(order, func(a, b int) int {
		return cmp.Compare(dtypeBits[tensors[b].DType], dtypeBits[tensors[a].DType])
	})
	// Loaders in Hugging Face transformers ask for this key.
	all := map[string]string{"format": "pt"}
	maps.Copy(all, metadata)
	text, _ := json.Marshal(all) // strings always encode
	header = fmt.Appendf(make([]byte, 8), `{"__metadata__":%s`, text)
	offsets = make([]int64, len(tensors))
	var end int64
	for _, i := range order {
		t := tensors[i]
		if t.Size > math.MaxInt64-2*maxHeader-end {
			return nil, nil, errors.New("the selected tensors are too large for one file")
		}
		name, _ := json.Marshal(t.Name)                         // a string always encodes
		shape, _ := json.Marshal(append([]int64{}, t.Shape...)) // and so do integers
		header = fmt.Appendf(header, `,%s:{"dtype":%q,"shape":%s,"data_offsets":[%d,%d]}`, name, t.DType, shape, end, end+t.Size)
		if len(header)+1 > 8+maxHeader {
			return nil, nil, fmt.Errorf("the selected tensors need a header of more than %d bytes; select fewer", maxHeader)
		}
		offsets[i], end = end, end+t.Size
	}
	header = append(header, '}')
	for len(header)%8 != 0 {
		header = append(header, ' ')
	}
	binary.LittleEndian.PutUint64(header, uint64(len(header)-8))
	for i := range offsets {
		offsets[i] += int64(len(header))
	}
	return header, offsets, nil
}

func fits(t model.Tensor) error {
	width, known := dtypeBits[t.DType]
	switch {
	case !known:
		return fmt.Errorf("the format has no dtype %.40q", t.DType)
	case t.Encoding != "":
		return fmt.Errorf("its data is not a plain array (%s)", t.Encoding)
	case t.Name == "__metadata__" || !utf8.ValidString(t.Name):
		return errors.New("the format does not allow its name")
	}
	bits := big.NewInt(width)
	for _, d := range t.Shape {
		bits.Mul(bits, big.NewInt(d))
	}
	if bits.Cmp(new(big.Int).Lsh(big.NewInt(t.Size), 3)) != 0 {
		return fmt.Errorf("its %d bytes do not fit %s%v", t.Size, t.DType, t.Shape)
	}
	return nil
}
