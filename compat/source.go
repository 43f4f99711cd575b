package main

import (
	"bytes"
	"context"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// notProduct lists the folders whose code no user runs or imports.
var notProduct = []string{"bench", "compat", "internal/rig", "interop", "packaging", "tools"}

// A sourceFile is a Go file of the product.
type sourceFile struct {
	name string // from the module's root, with slashes
	text []byte
	ast  *ast.File
}

// offset returns where in the text a position is.
func (f sourceFile) offset(p token.Pos) int { return int(p - f.ast.FileStart) }

// literals returns the values of the file's string literals.
func (f sourceFile) literals() []string {
	var all []string
	for node := range ast.Preorder(f.ast) {
		if literal, ok := node.(*ast.BasicLit); ok && literal.Kind == token.STRING {
			value, _ := strconv.Unquote(literal.Value) // The parser has checked it.
			all = append(all, value)
		}
	}
	return all
}

// readProduct parses the product's Go files, for all platforms and without its tests.
func readProduct(root string) ([]sourceFile, error) {
	var files []sourceFile
	err := fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		if entry.IsDir() && (slices.Contains(notProduct, name) || entry.Name() == "testdata" || entry.Name()[0] == '.') {
			return fs.SkipDir
		}
		if !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") {
			return nil
		}
		text, err := os.ReadFile(filepath.Join(root, name))
		if err != nil {
			return err
		}
		parsed, err := parser.ParseFile(token.NewFileSet(), name, text, parser.SkipObjectResolution)
		files = append(files, sourceFile{name, text, parsed})
		return err
	})
	return files, err
}

// tool runs a build tool in dir, and returns its output.
func tool(ctx context.Context, dir, name string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w\n%s", name, args[0], err, bytes.TrimSpace(stderr.Bytes()))
	}
	return strings.TrimSpace(string(out)), nil
}

// lines returns the lines of text that are not empty.
func lines(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == '\n' || r == '\r' })
}

// writeFile writes a file, and makes its folder if need be.
func writeFile(path string, data []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return os.WriteFile(path, data, 0o644)
}
