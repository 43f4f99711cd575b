package session

import (
	"go/ast"
	"go/parser"
	"go/token"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// The loop's state has no lock, so a reader that touched it would race.
func TestTheReaderNamesNothingOfTheLoops(t *testing.T) {
	forbidden := []string{
		"x", "Exchange", "want", "remote", "member", // the way to the loop, and its types
		"state", "stats", "sources", "members", "wants", "backlog", "swarm", // its part of a Session
	}
	names, err := filepath.Glob("reader_*.go")
	names = slices.DeleteFunc(names, func(name string) bool { return strings.HasSuffix(name, "_test.go") })
	if err != nil || len(names) == 0 {
		t.Fatalf("found no file of the reader: %v", err)
	}
	files := token.NewFileSet()
	for _, name := range names {
		file, err := parser.ParseFile(files, name, nil, parser.SkipObjectResolution)
		if err != nil {
			t.Fatal(err)
		}
		for node := range ast.Preorder(file) {
			if id, ok := node.(*ast.Ident); ok && slices.Contains(forbidden, id.Name) {
				t.Errorf("%s names %s; go through request.go", files.Position(id.Pos()), id.Name)
			}
		}
	}
}
