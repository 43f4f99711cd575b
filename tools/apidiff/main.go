// Command apidiff prints each change between two copies of a module that could
// break a program written against the first. The guard in compat/ runs it.
//
//	apidiff OLD NEW
//
// It exits with 0 whether or not it printed any, and with 1 if it could not tell.
package main

import (
	"errors"
	"fmt"
	"go/types"
	"os"
	"slices"
	"strings"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

func main() {
	if len(os.Args) != 3 {
		fmt.Fprintln(os.Stderr, "usage: apidiff OLD NEW")
		os.Exit(2)
	}
	before, beforeErr := load(os.Args[1])
	after, afterErr := load(os.Args[2])
	if err := errors.Join(beforeErr, afterErr); err != nil {
		fmt.Fprintln(os.Stderr, "apidiff:", err)
		os.Exit(1)
	}
	for _, change := range apidiff.Changes(before, after).Changes {
		if !change.Compatible {
			fmt.Println(strings.NewReplacer(publicMark, "", internalMark, "").Replace(change.Message))
		}
	}
}

// load returns the public packages of the module in dir, merged into one.
func load(dir string) (*types.Package, error) {
	all, err := packages.Load(&packages.Config{Dir: dir, Mode: packages.NeedName | packages.NeedModule}, "./...")
	if err != nil {
		return nil, err
	}
	var paths []string
	for _, p := range all {
		if p.Name != "main" && !isInternal(p.PkgPath) {
			paths = append(paths, p.PkgPath)
		}
	}
	if len(paths) == 0 {
		return nil, fmt.Errorf("%s has no public package", dir)
	}
	public, err := packages.Load(&packages.Config{Dir: dir, Mode: packages.NeedName | packages.NeedTypes | packages.NeedImports}, paths...)
	if err != nil {
		return nil, err
	}
	if packages.PrintErrors(public) > 0 {
		return nil, fmt.Errorf("%s does not compile", dir)
	}
	m := newMerger(all[0].Module.Path)
	for _, p := range public {
		m.add(p.Types)
	}
	return m.finish(), nil
}

func isInternal(path string) bool { return slices.Contains(strings.Split(path, "/"), "internal") }
