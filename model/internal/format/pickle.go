package format

import (
	"bytes"
	"slices"
)

// Bounds on reading a pickle: ample for 100,000 tensors.
const (
	maxPickle    = 1 << 25 // bytes
	maxPickleOps = 1 << 22
)

// A pickle is read as data. Nothing in it is imported or called: a call becomes an
// object that records the callee's name and its arguments. A value is a string,
// an int64, a global, an *object, or nil for anything else.
type (
	global string // a class or function, without its module

	object struct {
		class  string // empty for a tuple, list, dict or set
		items  []any  // elements, or a call's arguments
		pairs  []any  // keys and values in turn
		state  any
		walked bool
	}
)

// The opcodes that pickle protocols 2 to 5 write.
const (
	opMark, opStop, opPop, opPopMark, opProto, opFrame = '(', '.', '0', '1', 0x80, 0x95

	opNone, opTrue, opFalse, opFloat          = 'N', 0x88, 0x89, 'G'
	opInt1, opInt2, opInt4, opLong1, opLong4  = 'K', 'M', 'J', 0x8a, 0x8b
	opText1, opText4, opText8                 = 0x8c, 'X', 0x8d
	opString1, opString4                      = 'U', 'T'
	opBytes1, opBytes4, opBytes8, opByteArray = 'C', 'B', 0x8e, 0x96

	opEmptyTuple, opTuple, opTuple1, opTuple2, opTuple3 = ')', 't', 0x85, 0x86, 0x87
	opEmptyList, opAppend, opAppends                    = ']', 'a', 'e'
	opEmptyDict, opSetItem, opSetItems                  = '}', 's', 'u'
	opEmptySet, opAddItems, opFrozenSet                 = 0x8f, 0x90, 0x91

	opPut1, opPut4, opMemoize, opGet1, opGet4 = 'q', 'r', 0x94, 'h', 'j'
	opGlobal, opStackGlobal, opPersistentID   = 'c', 0x93, 'Q'
	opReduce, opNewObj, opNewObjEx, opBuild   = 'R', 0x81, 0x92, 'b'
)

// pickleWidths is the size of the number that follows an opcode: its value, a
// memo's index or a length.
var pickleWidths = [256]uint64{
	opProto: 1, opFrame: 8, opFloat: 8, opInt1: 1, opInt2: 2, opInt4: 4, opLong1: 1, opLong4: 4,
	opText1: 1, opText4: 4, opText8: 8, opString1: 1, opString4: 4,
	opBytes1: 1, opBytes4: 4, opBytes8: 8, opByteArray: 8,
	opPut1: 1, opPut4: 4, opGet1: 1, opGet4: 4,
}

type unpickler struct {
	rest  []byte
	stack []any
	marks []int
	memo  map[uint64]any
	ops   int
	bad   bool
}

// unpickle returns the value that b describes.
func unpickle(b []byte) (value any, ok bool) {
	u := &unpickler{rest: b, memo: map[uint64]any{}}
	for ; u.ops < maxPickleOps && len(u.rest) > 0 && !u.bad; u.ops++ {
		op := u.take(1)[0]
		if op == opStop {
			return u.top(), !u.bad
		}
		u.step(op, littleEndian(u.take(pickleWidths[op])))
	}
	return nil, false
}

func (u *unpickler) step(op byte, arg uint64) {
	switch op {
	case opProto, opFrame, opPersistentID: // a persistent ID stands for itself
	case opMark:
		u.marks = append(u.marks, len(u.stack))
	case opPop:
		u.pop(1)
	case opPopMark:
		u.popMark()

	case opNone, opTrue, opFalse, opFloat:
		u.push(nil)
	case opInt1, opInt2, opInt4:
		u.push(int64(int32(arg)))
	case opLong1, opLong4:
		if b := u.take(arg); len(b) <= 8 {
			unused := 64 - 8*len(b)
			u.push(int64(littleEndian(b)) << unused >> unused)
		} else {
			u.push(nil)
		}
	case opText1, opText4, opText8, opString1, opString4:
		u.push(string(u.take(arg)))
	case opBytes1, opBytes4, opBytes8, opByteArray:
		u.take(arg)
		u.push(nil)

	case opEmptyTuple, opEmptyList, opEmptyDict, opEmptySet:
		u.push(new(object))
	case opTuple, opFrozenSet:
		u.push(&object{items: u.popMark()})
	case opTuple1, opTuple2, opTuple3:
		u.push(&object{items: u.pop(int(op-opTuple1) + 1)})
	case opAppend:
		u.extend(u.pop(1), nil)
	case opAppends, opAddItems:
		u.extend(u.popMark(), nil)
	case opSetItem:
		u.extend(nil, u.pop(2))
	case opSetItems:
		u.extend(nil, u.popMark())

	case opPut1, opPut4:
		u.memo[arg] = u.top()
	case opMemoize:
		u.memo[uint64(len(u.memo))] = u.top()
	case opGet1, opGet4:
		u.push(u.memo[arg])

	case opGlobal:
		u.line()
		u.push(global(u.line()))
	case opStackGlobal:
		u.push(global(item[string](u.pop(2), 1)))
	case opReduce, opNewObj:
		u.call(u.pop(2))
	case opNewObjEx:
		u.call(u.pop(3))
	case opBuild:
		state := item[any](u.pop(1), 0)
		if o, ok := u.top().(*object); ok {
			o.state = state
		}
	default:
		u.bad = true
	}
}

// call records the callee parts[0] with the arguments parts[1].
func (u *unpickler) call(parts []any) {
	// Many calls may share one large tuple. Counting its items against the limit for
	// each call keeps all later work linear.
	args := tupleAt(parts, 1)
	u.ops += len(args)
	if u.ops < maxPickleOps {
		u.push(&object{class: string(item[global](parts, 0)), items: slices.Clone(args)})
	}
}

func (u *unpickler) extend(items, pairs []any) {
	o, ok := u.top().(*object)
	if !ok || len(pairs)%2 != 0 {
		u.bad = true
		return
	}
	o.items = append(o.items, items...)
	o.pairs = append(o.pairs, pairs...)
}

func (u *unpickler) push(v any) { u.stack = append(u.stack, v) }

func (u *unpickler) top() any {
	if len(u.stack) == 0 {
		u.bad = true
		return nil
	}
	return u.stack[len(u.stack)-1]
}

func (u *unpickler) pop(n int) []any {
	if n < 0 || n > len(u.stack) {
		u.bad = true
		return nil
	}
	keep := len(u.stack) - n
	values := append([]any(nil), u.stack[keep:]...)
	u.stack = u.stack[:keep]
	return values
}

func (u *unpickler) popMark() []any {
	if len(u.marks) == 0 {
		u.bad = true
		return nil
	}
	mark := u.marks[len(u.marks)-1]
	u.marks = u.marks[:len(u.marks)-1]
	return u.pop(len(u.stack) - mark)
}

func (u *unpickler) take(n uint64) []byte {
	if n > uint64(len(u.rest)) {
		u.bad = true
		return nil
	}
	b := u.rest[:n]
	u.rest = u.rest[n:]
	return b
}

func (u *unpickler) line() []byte {
	line, rest, ok := bytes.Cut(u.rest, []byte("\n"))
	u.rest = rest
	u.bad = u.bad || !ok
	return line
}

func littleEndian(b []byte) (v uint64) {
	for i, x := range b {
		v |= uint64(x) << (8 * i)
	}
	return v
}
