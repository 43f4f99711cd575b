package format

import (
	"fmt"
	"slices"
	"strings"
)

// torchType is a dtype, which a pickle names by its storage class or directly.
type torchType struct {
	name  string
	width int64
}

var torchTypes = map[string]torchType{
	"DoubleStorage": {"F64", 8}, "FloatStorage": {"F32", 4}, "HalfStorage": {"F16", 2}, "BFloat16Storage": {"BF16", 2},
	"LongStorage": {"I64", 8}, "IntStorage": {"I32", 4}, "ShortStorage": {"I16", 2}, "CharStorage": {"I8", 1},
	"ByteStorage": {"U8", 1}, "UntypedStorage": {"U8", 1}, "BoolStorage": {"BOOL", 1},
	"ComplexFloatStorage": {"C64", 8}, "ComplexDoubleStorage": {"complex128", 16},
	"QInt8Storage": {"qint8", 1}, "QUInt8Storage": {"quint8", 1}, "QInt32Storage": {"qint32", 4},
	"uint16": {"U16", 2}, "uint32": {"U32", 4}, "uint64": {"U64", 8}, "complex32": {"complex32", 4},
	"float8_e4m3fn": {"F8_E4M3", 1}, "float8_e5m2": {"F8_E5M2", 1}, "float8_e8m0fnu": {"F8_E8M0", 1},
	"float8_e4m3fnuz": {"F8_E4M3FNUZ", 1}, "float8_e5m2fnuz": {"F8_E5M2FNUZ", 1},
	"float4_e2m1fn_x2": {"float4_e2m1fn_x2", 1},
}

// parsePyTorch cuts at storages, by the zip directory alone. The pickle only
// describes them.
func parsePyTorch(src *source, l *Layout, members []*zipMember) error {
	root, _, _ := strings.Cut(members[0].name, "/")
	var pickle, byteOrder *zipMember
	var storages []*zipMember
	for _, m := range members {
		switch name, ok := strings.CutPrefix(m.name, root+"/"); {
		case !ok:
		case name == "data.pkl":
			pickle = m
		case name == "byteorder":
			byteOrder = m
		case strings.HasPrefix(name, "data/"), strings.HasPrefix(name, "constants/"):
			storages = append(storages, m)
		}
	}
	if pickle == nil || pickle.method != zipStored ||
		slices.ContainsFunc(storages, func(m *zipMember) bool { return m.method != zipStored }) {
		return ErrUnknown
	}
	l.Format = "pytorch"
	if err := locate(src, storages, nil); err != nil {
		return err
	}
	names := torchNamer{storages: map[string]*zipMember{}, viewed: map[*zipMember]bool{}, taken: map[string]int{}}
	for _, m := range storages {
		l.cut(m.data, m.size)
		names.storages[m.name[len(root)+1:]] = m
	}
	if value, ok := unpickle(smallMember(src, pickle, maxPickle)); ok {
		names.walk(value, "", 0)
	}
	for _, m := range storages {
		if !names.viewed[m] {
			names.list(Tensor{Name: m.name[len(root)+1:], DType: "U8", Shape: []int64{m.size}, Offset: m.data, Size: m.size})
		}
	}
	l.Tensors = names.tensors
	if string(smallMember(src, byteOrder, 16)) == "big" {
		for i := range l.Tensors {
			l.Tensors[i].Encoding = bigEndian
		}
	}
	return nil
}

// smallMember returns the bytes of a stored member of at most limit bytes, or nil.
func smallMember(src *source, m *zipMember, limit int64) []byte {
	if m == nil || m.method != zipStored || m.size > limit || m.locate(src) != nil {
		return nil
	}
	b, err := src.read(m.data, m.size)
	if err != nil {
		return nil
	}
	return b
}

// Bounds on naming. Storages that it does not reach are listed by their keys.
const (
	maxPickleDepth = 128
	maxStorageKey  = 256
	maxPickleNames = 1 << 26 // bytes of all the paths tried
)

// torchNamer names each tensor in a pickle by the path to it.
type torchNamer struct {
	storages  map[string]*zipMember // by name below the archive's root
	viewed    map[*zipMember]bool
	taken     map[string]int
	pathBytes int
	tensors   []Tensor
}

func (n *torchNamer) walk(value any, path string, depth int) {
	o, ok := value.(*object)
	if !ok || o.walked || depth > maxPickleDepth || len(path) > maxName || len(n.tensors) == maxTensors {
		return
	}
	switch args := o.items; o.class {
	case "_rebuild_tensor", "_rebuild_tensor_v2", "_rebuild_tensor_v3", "_rebuild_qtensor":
		n.view(o.class, args, path)
		return
	case "_rebuild_parameter", "_rebuild_parameter_with_state":
		n.walk(item[any](args, 0), path, depth+1)
		return
	case "_rebuild_from_type", "_rebuild_from_type_v2": // a subclass of Tensor
		n.walk(&object{class: string(item[global](args, 0)), items: tupleAt(args, 2)}, path, depth+1)
		return
	}
	o.walked = true // containers can be shared, and can hold themselves
	for i, child := range o.items {
		n.descend(child, path, i, depth)
	}
	for pair := range slices.Chunk(o.pairs, 2) {
		n.descend(pair[1], path, pair[0], depth)
	}
	n.walk(o.state, path, depth+1)
}

func (n *torchNamer) descend(value any, path string, key any, depth int) {
	if _, ok := value.(*object); !ok || n.pathBytes > maxPickleNames {
		return
	}
	var step string
	switch key := key.(type) {
	case string:
		// Without these, a whole pickled module has its state_dict's names.
		if key != "_modules" && key != "_parameters" && key != "_buffers" {
			step = key
		}
	case int, int64:
		step = fmt.Sprint(key)
	default:
		step = "_"
	}
	if path != "" && step != "" {
		path += "."
	}
	n.pathBytes += len(path) + len(step)
	n.walk(value, path+step, depth+1)
}

// view lists a tensor from the arguments (storage, offset, shape, strides, ...),
// unless they are not understood or reach outside the storage.
func (n *torchNamer) view(class string, args []any, path string) {
	id := tupleAt(args, 0) // ("storage", class, key, device, elements)
	key := item[string](id, 2)
	if len(key) > maxStorageKey {
		return
	}
	key = "data/" + key
	typeName := item[global](id, 1)
	flags := 6
	if class == "_rebuild_tensor_v3" {
		typeName = item[global](args, 6)
		flags = 7
	}
	m := n.storages[key]
	typ := torchTypes[string(typeName)]
	first := item[int64](args, 1)
	shape := dimsAt(args, 2)
	strides := dimsAt(args, 3)
	if m == nil || typ.width == 0 || shape == nil || len(shape) != len(strides) || first < 0 {
		return
	}
	t := Tensor{Name: path, DType: typ.name, Shape: shape, Offset: m.data}
	if path == "" {
		t.Name = key
	}
	if !slices.Contains(shape, 0) {
		room := m.size/typ.width - first
		extent := int64(1)
		dense := int64(1)
		for i, d := range slices.Backward(shape) {
			reach, ok := product(d-1, strides[i:i+1])
			if !ok || reach > room-extent {
				return
			}
			if d > 1 && strides[i] != dense {
				t.Encoding = strided
			}
			extent += reach
			dense *= d
		}
		if extent > room {
			return
		}
		t.Offset = m.data + first*typ.width
		t.Size = extent * typ.width
	}
	if o := item[*object](args, flags); o != nil && len(o.pairs) > 0 && class != "_rebuild_qtensor" {
		t.Encoding = strided // a view that negates or conjugates
	}
	n.viewed[m] = true
	n.list(t)
}

// list adds t under a name that no other tensor has.
func (n *torchNamer) list(t Tensor) {
	for name := t.Name; n.taken[t.Name] > 0; {
		n.taken[name]++
		t.Name = fmt.Sprintf("%s#%d", name, n.taken[name])
	}
	n.taken[t.Name] = 1
	n.tensors = append(n.tensors, t)
}

// item returns items[i], or zero if it is missing or of another type.
func item[T any](items []any, i int) (v T) {
	if i < len(items) {
		v, _ = items[i].(T)
	}
	return v
}

func tupleAt(items []any, i int) []any {
	if o := item[*object](items, i); o != nil {
		return o.items
	}
	return nil
}

// dimsAt returns the tuple of sizes at items[i], or nil.
func dimsAt(items []any, i int) []int64 {
	o := item[*object](items, i)
	if o == nil || len(o.items) > maxDims {
		return nil
	}
	dims := make([]int64, len(o.items))
	for i, v := range o.items {
		d, ok := v.(int64)
		if !ok || d < 0 {
			return nil
		}
		dims[i] = d
	}
	return dims
}
