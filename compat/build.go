package main

import (
	"bytes"
	"cmp"
	"context"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"go/ast"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tensorswap/tswap/compat/internal/spy"
)

//go:embed internal/spy/spy.go internal/spy/fields.go
var spySource embed.FS

// spyFolder is where the spy appears in the module, so that every package may import it.
const spyFolder = "internal/compatspy"

// buildWithSpy builds root's tswap into dir, with the spy laid over its files. It
// changes nothing under root.
func buildWithSpy(ctx context.Context, root string, files []sourceFile, dir string) (string, error) {
	changed := make(map[string][]byte)
	for _, name := range []string{"spy.go", "fields.go"} {
		text, err := spySource.ReadFile("internal/spy/" + name)
		if err != nil {
			return "", err
		}
		changed[spyFolder+"/"+name] = text
	}
	for _, f := range files {
		if text := withSpy(f); text != nil {
			changed[f.name] = text
		}
	}
	replace := make(map[string]string)
	for name, text := range changed {
		path := filepath.Join(dir, "overlay", name)
		replace[filepath.Join(root, name)] = path
		if err := writeFile(path, text); err != nil {
			return "", err
		}
	}
	overlay, program := filepath.Join(dir, "overlay.json"), filepath.Join(dir, "tswap.exe")
	text, err := json.Marshal(map[string]any{"Replace": replace})
	if err := errors.Join(err, writeFile(overlay, text)); err != nil {
		return "", err
	}
	_, err = tool(ctx, root, "go", "build", "-overlay", overlay, "-buildvcs=false", "-ldflags", "-s -w", "-o", program, "./cmd/tswap")
	return program, err
}

// withSpy returns f's text with the spy's calls in it, or nil if it needs none.
func withSpy(f sourceFile) []byte {
	type insertion struct {
		at   int
		text string
	}
	usesJSON := slices.ContainsFunc(f.ast.Imports, func(i *ast.ImportSpec) bool { return i.Path.Value == `"encoding/json"` })
	var insertions []insertion
	for node := range ast.Preorder(f.ast) {
		if function, wrapped := spiedOn(node, usesJSON); wrapped != nil {
			insertions = append(insertions,
				insertion{f.offset(wrapped.Pos()), "compatspy." + function + "("}, insertion{f.offset(wrapped.End()), ")"})
		}
	}
	if insertions == nil {
		return nil
	}
	insertions = append(insertions, insertion{f.offset(f.ast.Name.End()), fmt.Sprintf("; import compatspy %q", module+"/"+spyFolder)})
	slices.SortStableFunc(insertions, func(a, b insertion) int { return cmp.Compare(b.at, a.at) })
	text := slices.Clone(f.text)
	for _, i := range insertions {
		text = slices.Insert(text, i.at, []byte(i.text)...)
	}
	return text
}

// spiedOn returns the part of a call that the spy should see, and the function to wrap
// around it. It goes by names alone: wrapping a namesake's argument does no harm.
func spiedOn(node ast.Node, usesJSON bool) (string, ast.Expr) {
	call, ok := node.(*ast.CallExpr)
	if !ok {
		return "", nil
	}
	callee, ok := call.Fun.(*ast.SelectorExpr)
	if !ok {
		return "", nil
	}
	switch name, n := callee.Sel.Name, len(call.Args); {
	case usesJSON && n == 1 && (name == "Encode" || name == "Marshal"):
		return "Encode", call.Args[0]
	case usesJSON && (n == 1 && name == "Decode" || n == 2 && name == "Unmarshal"):
		return "Decode", call.Args[n-1]
	case n == 2 && (name == "Handle" || name == "HandleFunc"):
		return "Route", call.Args[0]
	case n <= 1 && strings.HasPrefix(name, "Execute"):
		return "Command", callee.X
	}
	return "", nil
}

// readLog returns the records of one kind in a spy's log.
func readLog(path, kind string) ([]spy.Record, error) {
	text, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var records []spy.Record
	for line := range bytes.Lines(text) {
		if !bytes.HasSuffix(line, []byte("\n")) {
			break // It is still being written.
		}
		var r spy.Record
		if err := json.Unmarshal(line, &r); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		if r.Kind == kind {
			records = append(records, r)
		}
	}
	return records, nil
}
