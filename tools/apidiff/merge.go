package main

import (
	"fmt"
	"go/token"
	"go/types"
	"iter"
	"reflect"
	"strings"
)

// A merged name starts with one of these, which decides whether it is exported.
const publicMark, internalMark = "Ξ", "ξ"

// A merger copies a module's public API into one package.
//
// The apidiff library compares one package at a time, and knows a type from any other
// by its import path alone. It would fail an internal type that moved, and pass one
// that lost a field. In the merged package an internal type is an unexported one, which
// apidiff follows through renames and compares field by field.
type merger struct {
	module string
	merged *types.Package
	copies map[types.Type]types.Type
	// pending fills in named types once their users are copied, since types refer to each other.
	pending []func()
}

func newMerger(module string) *merger {
	return &merger{module: module, merged: types.NewPackage(module, "api"), copies: make(map[types.Type]types.Type)}
}

// add copies what a package exports.
func (m *merger) add(p *types.Package) {
	for _, name := range p.Scope().Names() {
		object := p.Scope().Lookup(name)
		if !object.Exported() {
			continue
		}
		name, t := m.name(object), m.copy(object.Type())
		switch object := object.(type) {
		case *types.Const:
			m.merged.Scope().Insert(types.NewConst(token.NoPos, m.merged, name, t, object.Val()))
		case *types.Var:
			m.merged.Scope().Insert(types.NewVar(token.NoPos, m.merged, name, t))
		case *types.Func:
			m.merged.Scope().Insert(types.NewFunc(token.NoPos, m.merged, name, t.(*types.Signature)))
		case *types.TypeName:
			if object.IsAlias() {
				m.merged.Scope().Insert(types.NewTypeName(token.NoPos, m.merged, name, t))
			} else {
				m.merged.Scope().Insert(t.(*types.Named).Obj())
			}
		}
	}
}

func (m *merger) finish() *types.Package {
	for i := 0; i < len(m.pending); i++ { //nolint:intrange // the list grows meanwhile
		m.pending[i]()
	}
	return m.merged
}

func (m *merger) name(object types.Object) string {
	mark := publicMark
	if !object.Exported() || isInternal(object.Pkg().Path()) {
		mark = internalMark
	}
	return mark + strings.TrimPrefix(object.Pkg().Path(), m.module+"/") + "." + object.Name()
}

func (m *merger) copy(t types.Type) types.Type {
	t = types.Unalias(t)
	if known := m.copies[t]; known != nil {
		return known
	}
	switch t := t.(type) {
	case *types.Basic, *types.TypeParam:
		return t
	case *types.Pointer:
		return types.NewPointer(m.copy(t.Elem()))
	case *types.Slice:
		return types.NewSlice(m.copy(t.Elem()))
	case *types.Array:
		return types.NewArray(m.copy(t.Elem()), t.Len())
	case *types.Map:
		return types.NewMap(m.copy(t.Key()), m.copy(t.Elem()))
	case *types.Chan:
		return types.NewChan(t.Dir(), m.copy(t.Elem()))
	case *types.Signature:
		return m.signature(t, nil)
	case *types.Struct:
		return m.structure(t)
	case *types.Interface:
		return m.iface(t)
	case *types.Named:
		return m.named(t)
	}
	panic(fmt.Sprintf("cannot copy the type %v", t))
}

func (m *merger) named(t *types.Named) types.Type {
	if t.TypeArgs().Len() > 0 {
		return m.instance(t)
	}
	if p := t.Obj().Pkg(); p == nil || !strings.HasPrefix(p.Path()+"/", m.module+"/") {
		return t
	}
	copied := types.NewNamed(types.NewTypeName(token.NoPos, m.merged, m.name(t.Obj()), nil), nil, nil)
	m.copies[t] = copied
	copied.SetTypeParams(m.typeParams(t.TypeParams()))
	m.pending = append(m.pending, func() {
		copied.SetUnderlying(m.copy(t.Underlying()))
		for method := range t.Methods() {
			var receiver types.Type = copied
			if _, ok := method.Signature().Recv().Type().(*types.Pointer); ok {
				receiver = types.NewPointer(copied)
			}
			if method.Exported() {
				signature := m.signature(method.Signature(), types.NewParam(token.NoPos, m.merged, "", receiver))
				copied.AddMethod(types.NewFunc(token.NoPos, m.merged, method.Name(), signature))
			}
		}
	})
	return copied
}

// instance stands for a type such as iter.Seq[T] with func(T) iter.Seq, because
// apidiff does not compare the type arguments of another package's type.
func (m *merger) instance(t *types.Named) types.Type {
	var arguments []*types.Var
	for argument := range t.TypeArgs().Types() {
		arguments = append(arguments, types.NewParam(token.NoPos, m.merged, "", m.copy(argument)))
	}
	origin := types.NewParam(token.NoPos, m.merged, "", m.copy(t.Origin()))
	return types.NewSignatureType(nil, nil, nil, types.NewTuple(arguments...), types.NewTuple(origin), false)
}

func (m *merger) typeParams(list *types.TypeParamList) []*types.TypeParam {
	var params []*types.TypeParam
	for p := range list.TypeParams() {
		params = append(params, types.NewTypeParam(types.NewTypeName(token.NoPos, m.merged, p.Obj().Name(), nil), m.copy(p.Constraint())))
	}
	return params
}

func (m *merger) signature(s *types.Signature, receiver *types.Var) *types.Signature {
	return types.NewSignatureType(receiver, nil, m.typeParams(s.TypeParams()), m.tuple(s.Params().Variables()), m.tuple(s.Results().Variables()), s.Variadic())
}

func (m *merger) tuple(variables iter.Seq[*types.Var]) *types.Tuple {
	var copied []*types.Var
	for v := range variables {
		copied = append(copied, types.NewParam(token.NoPos, m.merged, "", m.copy(v.Type())))
	}
	return types.NewTuple(copied...)
}

// structure adds a field for each JSON name, because apidiff does not compare tags.
func (m *merger) structure(s *types.Struct) *types.Struct {
	var fields []*types.Var
	for i := range s.NumFields() {
		f := s.Field(i)
		fields = append(fields, types.NewField(token.NoPos, m.merged, f.Name(), m.copy(f.Type()), f.Embedded()))
		name, _, _ := strings.Cut(reflect.StructTag(s.Tag(i)).Get("json"), ",")
		if name != "" && name != "-" {
			name = fmt.Sprintf("%s as %q in JSON", f.Name(), name)
			fields = append(fields, types.NewField(token.NoPos, m.merged, name, types.Typ[types.Bool], false))
		}
	}
	return types.NewStruct(fields, nil)
}

func (m *merger) iface(t *types.Interface) *types.Interface {
	if !t.IsMethodSet() {
		return t // a constraint, which no value has as its type
	}
	var methods []*types.Func
	for method := range t.Methods() {
		methods = append(methods, types.NewFunc(token.NoPos, m.merged, method.Name(), m.signature(method.Signature(), nil)))
	}
	return types.NewInterfaceType(methods, nil).Complete()
}
