package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
)

// listNames has the lists that may only grow.
var listNames = []string{"commands", "flags", "settings", "routes", "json", "metrics", "python"}

// A surface holds what programs can rely on: the lines of each list, by its name.
type surface map[string][]string

func (s surface) add(list string, entries ...string) { s[list] = append(s[list], entries...) }

func listPath(root, name string) string { return filepath.Join(root, "compat", "lists", name+".txt") }

func readList(root, name string) ([]string, error) {
	text, err := os.ReadFile(listPath(root, name))
	return lines(string(text)), err
}

func readLists(root string) (surface, error) {
	s := make(surface)
	for _, name := range listNames {
		entries, err := readList(root, name)
		if err != nil {
			return nil, err
		}
		s.add(name, entries...)
	}
	return s, nil
}

// extendLists adds found to the lists. It removes nothing.
func extendLists(root string, found surface) error {
	listed, err := readLists(root)
	if err != nil {
		return err
	}
	for _, name := range listNames {
		all := without(slices.Concat(listed[name], found[name]), nil)
		if err := writeFile(listPath(root, name), []byte(strings.Join(all, "\n")+"\n")); err != nil {
			return err
		}
	}
	return nil
}

// without returns the entries of a that b lacks, sorted and each once.
func without(a, b []string) []string {
	rest := slices.DeleteFunc(slices.Clone(a), func(entry string) bool { return slices.Contains(b, entry) })
	slices.Sort(rest)
	return slices.Compact(rest)
}

// missing describes, by a format with one verb, each entry of a that b lacks.
func missing(a, b surface, format string) []string {
	var problems []string
	for _, name := range listNames {
		for _, entry := range without(a[name], b[name]) {
			problems = append(problems, name+".txt: "+fmt.Sprintf(format, entry))
		}
	}
	return problems
}

// checkProduct compares the lists with the product at root, and with the releases.
func checkProduct(ctx context.Context, root string, releases []release, add bool) ([]string, error) {
	var (
		released = make([]surface, len(releases))
		failures = make([]error, len(releases))
		running  sync.WaitGroup
	)
	for i, r := range releases {
		running.Go(func() { released[i], failures[i] = r.surface(ctx) })
	}
	found, problems, err := survey(ctx, root)
	running.Wait()
	if err := errors.Join(append(failures, err)...); err != nil {
		return problems, err
	}
	if add {
		if err := extendLists(root, found); err != nil {
			return problems, err
		}
	}
	listed, err := readLists(root)
	if err != nil {
		return problems, err
	}
	problems = append(problems, missing(listed, found, "gone from the product: %s")...)
	problems = append(problems, missing(found, listed, "not listed: %s (run `go run ./compat -add`)")...)
	for i, r := range releases {
		problems = append(problems, missing(released[i], listed, "deleted, though release "+r.String()+" has it: %s")...)
	}
	return problems, nil
}

// surface returns the release's own lists. The first release has none, and is surveyed.
func (r release) surface(ctx context.Context) (surface, error) {
	s, err := readLists(r.dir)
	if !errors.Is(err, fs.ErrNotExist) {
		return s, err
	}
	s, problems, err := survey(ctx, r.dir)
	if err == nil && len(problems) > 0 {
		err = errors.New(strings.Join(problems, "\n"))
	}
	if err != nil {
		return nil, fmt.Errorf("survey release %v: %w", r, err)
	}
	return s, nil
}
