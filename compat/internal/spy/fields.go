package spy

import (
	"cmp"
	"encoding"
	"encoding/json"
	"reflect"
	"slices"
	"strings"
)

// Fields returns a line such as ".peers[].id string" for each field that v can have
// as JSON. It goes by v's type, so it finds what an empty value would leave out. Only
// under an interface, and in a map that stands in for a struct, does it go by the value.
func Fields(v any) []string {
	var w walker
	if v != nil {
		w.walk("", reflect.ValueOf(v), false)
	}
	slices.Sort(w.lines)
	return slices.Compact(w.lines)
}

type walker struct {
	lines []string
	// open holds the structs that are being walked, to stop at one that holds itself.
	open []reflect.Type
}

func (w *walker) add(path, kind string) {
	w.lines = append(w.lines, cmp.Or(path, ".")+" "+kind)
}

// walk notes v, which is at path. inStruct says that v is a field of a struct.
func (w *walker) walk(path string, v reflect.Value, inStruct bool) {
	t := v.Type()
	switch kind := t.Kind(); {
	case kind == reflect.Pointer && v.IsNil():
		w.walk(path, reflect.Zero(t.Elem()), inStruct)
	case kind == reflect.Interface && v.IsNil():
		w.add(path, "any")
	case kind == reflect.Pointer, kind == reflect.Interface:
		w.walk(path, v.Elem(), inStruct)
	case reflect.PointerTo(t).Implements(reflect.TypeFor[json.Marshaler]()):
		w.add(path, marshalled(t))
	case reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextMarshaler]()):
		w.add(path, "string")
	case kind == reflect.String, kind == reflect.Slice && t.Elem().Kind() == reflect.Uint8:
		w.add(path, "string")
	case kind == reflect.Bool:
		w.add(path, "boolean")
	case kind == reflect.Slice, kind == reflect.Array:
		w.add(path, "array")
		w.elements(path+"[]", v, inStruct)
	case kind == reflect.Map:
		w.add(path, "object")
		w.entries(path, v, inStruct)
	case kind == reflect.Struct:
		w.add(path, "object")
		w.fields(path, v)
	default:
		w.add(path, "number")
	}
}

// marshalled returns the kind of JSON that a type writes for itself.
func marshalled(t reflect.Type) string {
	text, _ := json.Marshal(reflect.New(t).Interface())
	if strings.HasPrefix(string(text), `"`) {
		return "string"
	}
	return "any"
}

func (w *walker) elements(path string, list reflect.Value, inStruct bool) {
	if element := list.Type().Elem(); element.Kind() != reflect.Interface {
		w.walk(path, reflect.Zero(element), inStruct)
	}
	for i := range list.Len() {
		w.walk(path, list.Index(i), inStruct)
	}
}

func (w *walker) entries(path string, m reflect.Value, inStruct bool) {
	if inStruct { // Its keys are data, and not the names of fields.
		w.walk(path+".*", reflect.Zero(m.Type().Elem()), true)
		return
	}
	for key, value := range m.Seq2() {
		w.walk(path+"."+key.String(), value, false)
	}
}

func (w *walker) fields(path string, v reflect.Value) {
	t := v.Type()
	if slices.Contains(w.open, t) {
		return
	}
	w.open = append(w.open, t)
	defer func() { w.open = w.open[:len(w.open)-1] }()
	for i := range t.NumField() {
		field, value := t.Field(i), v.Field(i)
		tag := field.Tag.Get("json")
		name, _, _ := strings.Cut(tag, ",")
		if field.Anonymous && field.Type.Kind() == reflect.Pointer {
			value = reflect.Zero(field.Type.Elem())
		}
		switch {
		case tag == "-":
		case field.Anonymous && name == "" && value.Kind() == reflect.Struct:
			w.fields(path, value)
		case field.IsExported():
			w.walk(path+"."+cmp.Or(name, field.Name), value, true)
		}
	}
}
