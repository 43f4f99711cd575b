package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

var exampleFunc = regexp.MustCompile(`(?m)^func Example`)

// compileUser compiles root's testdata/user against the copy of tswap in target.
func compileUser(ctx context.Context, root, target string) error {
	return compileOutside(ctx, target, func(dir string) error {
		return os.CopyFS(dir, os.DirFS(filepath.Join(root, "compat", "testdata", "user")))
	})
}

// compileExamples compiles, in another module, the files that hold the public
// packages' examples. The other test files stay behind, as they do for a reader.
func compileExamples(ctx context.Context, root string) error {
	examples, err := findExamples(ctx, root)
	if err != nil {
		return err
	}
	return compileOutside(ctx, root, func(dir string) error {
		err := writeFile(filepath.Join(dir, "go.mod"), []byte("module example.org/reader\n"))
		for name, text := range examples {
			// As ordinary files they are compiled without linking a test for each package.
			name = strings.TrimSuffix(name, "_test.go") + ".go"
			err = errors.Join(err, writeFile(filepath.Join(dir, name), text))
		}
		return err
	})
}

// findExamples returns the text of each file with an example, by its path in the module.
func findExamples(ctx context.Context, root string) (map[string][]byte, error) {
	listing, err := tool(ctx, root, "go", "list", "-json=Name,ImportPath,TestGoFiles,XTestGoFiles", "./...")
	if err != nil {
		return nil, err
	}
	examples := make(map[string][]byte)
	for packages := json.NewDecoder(strings.NewReader(listing)); packages.More(); {
		var p struct {
			Name, ImportPath          string
			TestGoFiles, XTestGoFiles []string
		}
		if err := packages.Decode(&p); err != nil {
			return nil, err
		}
		if p.Name == "main" || strings.Contains(p.ImportPath+"/", "/internal/") {
			continue
		}
		for _, file := range slices.Concat(p.TestGoFiles, p.XTestGoFiles) {
			name := filepath.Join(strings.TrimPrefix(p.ImportPath, module), file)
			text, err := os.ReadFile(filepath.Join(root, name))
			if err != nil {
				return nil, err
			}
			if exampleFunc.Match(text) {
				examples[name] = text
			}
		}
	}
	if len(examples) == 0 {
		return nil, fmt.Errorf("found no example in %s", root)
	}
	return examples, nil
}

// compileOutside compiles the module that fill writes, against the copy of tswap in
// target. The module gets target's requirements, so that nothing has to be downloaded.
func compileOutside(ctx context.Context, target string, fill func(dir string) error) error {
	dir, err := os.MkdirTemp("", "tswap-outside-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if err := fill(dir); err != nil {
		return err
	}
	own, ownErr := os.ReadFile(filepath.Join(dir, "go.mod"))
	requirements, modErr := os.ReadFile(filepath.Join(target, "go.mod"))
	sums, sumErr := os.ReadFile(filepath.Join(target, "go.sum"))
	if err := errors.Join(ownErr, modErr, sumErr); err != nil {
		return err
	}
	mod := strings.Replace(string(requirements), "module "+module, string(own), 1)
	mod += fmt.Sprintf("\nrequire %s v0.0.0\n\nreplace %[1]s => %q\n", module, target)
	err = errors.Join(writeFile(filepath.Join(dir, "go.mod"), []byte(mod)), writeFile(filepath.Join(dir, "go.sum"), sums))
	if err != nil {
		return err
	}
	// Listing with -export compiles, and does not link.
	_, err = tool(ctx, dir, "go", "list", "-export", "-buildvcs=false", "./...")
	if err != nil {
		return fmt.Errorf("does not compile outside the module: %w", err)
	}
	return nil
}
