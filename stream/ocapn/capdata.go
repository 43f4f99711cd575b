package ocapn

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/big"
	"slices"
	"strconv"
	"strings"
)

// Capdata is {body, slots}. The body is JSON in a JSON string, in which a record with
// this key stands for what JSON lacks.
const qclass = "@qclass"

// encoder appends a body, escaped for the string that holds it.
type encoder struct {
	out   []byte
	slots []any // *Object, *Ref or localPromise
}

func (e *encoder) raw(text string) { e.out = append(e.out, text...) }

func (e *encoder) text(s string) {
	once, _ := json.Marshal(s) // neither can fail
	twice, _ := json.Marshal(string(once))
	e.out = append(e.out, twice[1:len(twice)-1]...)
}

// special writes a qclass, whose fields come as names and values in turn.
func (e *encoder) special(depth int, class string, fields ...any) (err error) {
	e.raw(`{\"@qclass\":\"` + class + `\"`)
	for i := 0; i < len(fields) && err == nil; i += 2 {
		e.out = fmt.Appendf(e.out, `,\"%s\":`, fields[i])
		err = e.value(fields[i+1], depth+1)
	}
	e.raw("}")
	return err
}

func (e *encoder) slot(v any, depth int, fields ...any) error {
	i := slices.Index(e.slots, v)
	if i < 0 {
		i = len(e.slots)
		e.slots = append(e.slots, v)
	}
	return e.special(depth, "slot", append(fields, "index", float64(i))...)
}

func (e *encoder) value(v any, depth int) (err error) {
	if depth > maxDepth {
		return fmt.Errorf("a value is nested more than %d deep", maxDepth)
	}
	switch v := v.(type) {
	case nil:
		e.raw("null")
	case Undefined:
		return e.special(depth, "undefined")
	case bool:
		e.out = strconv.AppendBool(e.out, v)
	case float64:
		return e.number(v, depth)
	case string:
		e.text(v)
	case []byte:
		e.raw(`\"`)
		e.out = base64.StdEncoding.AppendEncode(e.out, v)
		e.raw(`\"`)
	case *big.Int:
		return e.special(depth, "bigint", "digits", v.String())
	case Symbol:
		return e.special(depth, "symbol", "name", string(v))
	case Tagged:
		return e.special(depth, "tagged", "tag", v.Tag, "payload", v.Payload)
	case error:
		named := new(Error)
		errors.As(v, &named)
		return e.special(depth, "error", "message", clip(v.Error()), "name", cmp.Or(named.Name, "Error"))
	case *Object:
		return e.slot(v, depth, "iface", "Alleged: "+v.Name)
	case *Ref, localPromise:
		return e.slot(v, depth)
	case *Promise:
		return errors.New("a promise cannot be sent; await it")
	case []any:
		e.raw("[")
		for i := 0; i < len(v) && err == nil; i++ {
			if i > 0 {
				e.raw(",")
			}
			err = e.value(v[i], depth+1)
		}
		e.raw("]")
	case map[string]any:
		return e.record(v, depth)
	default:
		text, err := json.Marshal(v)
		if err != nil {
			return err
		}
		plain, err := (&parser{budget: math.MaxInt}).parse(string(text))
		if err != nil {
			return err
		}
		return e.value(plain, depth)
	}
	return err
}

// clip cuts text from a peer to maxErrorText, in a copy that does not keep its message
// alive.
func clip(text string) string {
	return strings.Clone(strings.ToValidUTF8(text[:min(len(text), maxErrorText)], ""))
}

func (e *encoder) number(v float64, depth int) error {
	switch {
	case math.IsNaN(v):
		return e.special(depth, "NaN")
	case math.IsInf(v, 1):
		return e.special(depth, "Infinity")
	case math.IsInf(v, -1):
		return e.special(depth, "-Infinity")
	}
	e.out = strconv.AppendFloat(e.out, v, 'g', -1, 64)
	return nil
}

func (e *encoder) record(r map[string]any, depth int) error {
	if original, clashes := r[qclass]; clashes {
		if len(r) == 1 {
			return e.special(depth, "hilbert", "original", original)
		}
		rest := maps.Clone(r)
		delete(rest, qclass)
		return e.special(depth, "hilbert", "original", original, "rest", rest)
	}
	e.raw("{")
	for i, key := range slices.Sorted(maps.Keys(r)) {
		if i > 0 {
			e.raw(",")
		}
		e.text(key)
		e.raw(":")
		if err := e.value(r[key], depth+1); err != nil {
			return err
		}
	}
	e.raw("}")
	return nil
}

// revive turns a parsed body into the value that it stands for, in place.
func revive(v any, slots []any) (_ any, err error) {
	switch v := v.(type) {
	case []any:
		for i := 0; i < len(v) && err == nil; i++ {
			v[i], err = revive(v[i], slots)
		}
	case map[string]any:
		if _, special := v[qclass]; special {
			return reviveSpecial(v, slots)
		}
		for key := range v {
			if v[key], err = revive(v[key], slots); err != nil {
				break
			}
		}
	}
	return v, err
}

func reviveSpecial(r map[string]any, slots []any) (_ any, err error) {
	class := field(r, qclass)
	switch class {
	case "undefined":
		return Undefined{}, nil
	case "NaN":
		return math.NaN(), nil
	case "Infinity":
		return math.Inf(1), nil
	case "-Infinity":
		return math.Inf(-1), nil
	case "bigint":
		if digits := field(r, "digits"); len(digits) <= maxDigits {
			if n, ok := new(big.Int).SetString(digits, 10); ok {
				return n, nil
			}
		}
	case "symbol":
		return Symbol(field(r, "name")), nil
	case "tagged":
		payload, err := revive(r["payload"], slots)
		return Tagged{field(r, "tag"), payload}, err
	case "error":
		return &Error{clip(field(r, "name")), clip(field(r, "message"))}, nil
	case "slot":
		if i, ok := r["index"].(float64); ok && i >= 0 && i < float64(len(slots)) && i == math.Trunc(i) {
			return slots[int(i)], nil
		}
	case "hilbert":
		rest, ok := r["rest"].(map[string]any)
		if !ok {
			rest = map[string]any{}
		}
		if _, clashes := rest[qclass]; !clashes {
			_, err = revive(rest, slots)
			if err == nil {
				rest[qclass], err = revive(r["original"], slots)
			}
			return rest, err
		}
	}
	return nil, fmt.Errorf("a value of @qclass %.40q is unknown or malformed", class)
}

// field returns a record's string, or "".
func field(record map[string]any, name string) string {
	s, _ := record[name].(string)
	return s
}
