// Command compat fails if a program written against a release could stop working.
// Run it in a checkout that has its git history, with Go and Python 3 installed:
//
//	go run ./compat        # check
//	go run ./compat -add   # list what the product has gained, then check
//
// releases.txt lists the released commits. Their source comes from git history.
//
// # Go
//
// tools/apidiff compares the public packages with each release's. An internal type
// that they expose may move or be renamed, but must keep its fields and methods.
// testdata/user, a module that uses such types, must compile against every release and
// the tree. Every Example must compile outside the module.
//
// # The lists
//
// lists/ has the commands, flags, settings, routes, JSON fields, metrics and Python
// names. Each must be just what the product has, and hold all that any release had.
// -add appends to them and never removes. A line that no release had may be deleted
// by hand.
//
// The guard does not depend on where code lives. It builds tswap with internal/spy
// wrapped around its calls to cobra, ServeMux and encoding/json, starts a private
// daemon on loopback, and takes the steps in steps.go: each command and each route,
// once. The spy tells which Go type made an answer, so fields that happen to be empty
// count too. A new command or route needs a step, and the guard says so.
//
// # Library messages
//
// A library's text may not name a flag or a tswap command, which mean nothing to a
// program that imports it. lists/library-messages.txt has those that the first release
// had, and may only shrink.
//
// # Tests
//
// go test runs the checks that need only Go. With -tags interop it also breaks a copy
// of the tree in every way, to show that the guard notices. The wire and the repo
// format are guarded by the tests in interop/release_test.go.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/tensorswap/tswap/internal/rig"
)

const module = "github.com/tensorswap/tswap"

func main() {
	add := flag.Bool("add", false, "first add to the lists what the product has gained")
	flag.Parse()
	if flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	problems := run(ctx, *add)
	stop()
	if len(problems) > 0 {
		fmt.Fprintln(os.Stderr, strings.Join(problems, "\n"))
		os.Exit(1)
	}
}

func run(ctx context.Context, add bool) []string {
	root, err := tool(ctx, "", "go", "list", "-m", "-f", "{{.Dir}}", module)
	if err != nil {
		return []string{err.Error()}
	}
	releases, err := readReleases(ctx)
	if err != nil {
		return []string{err.Error()}
	}
	return check(ctx, root, releases, add)
}

// A release is a released commit, and the folder that holds its source.
type release struct {
	rig.Release
	dir string
}

func readReleases(ctx context.Context) ([]release, error) {
	commits, err := rig.Releases(ctx)
	if err != nil {
		return nil, err
	}
	var releases []release
	for _, commit := range commits {
		dir, err := commit.Source(ctx)
		if err != nil {
			return nil, err
		}
		releases = append(releases, release{commit, dir})
	}
	return releases, nil
}

// check returns all that is wrong with the tree at root.
func check(ctx context.Context, root string, releases []release, add bool) []string {
	var (
		mu       sync.Mutex
		problems []string
		running  sync.WaitGroup
	)
	start := func(name string, f func() ([]string, error)) {
		running.Go(func() {
			found, err := f()
			if err != nil {
				found = append(found, err.Error())
			}
			mu.Lock()
			defer mu.Unlock()
			for _, problem := range found {
				problems = append(problems, name+": "+problem)
			}
		})
	}
	start("lists", func() ([]string, error) { return checkProduct(ctx, root, releases, add) })
	start("examples", func() ([]string, error) { return nil, compileExamples(ctx, root) })
	start("testdata/user", func() ([]string, error) { return nil, compileUser(ctx, root, root) })
	start("library messages", func() ([]string, error) { return checkMessages(root) })
	start("library messages", func() ([]string, error) { return checkExcused(root, releases[0]) })
	for _, r := range releases {
		start("Go API since "+r.String(), func() ([]string, error) { return diffAPI(ctx, root, r) })
		start("testdata/user at "+r.String(), func() ([]string, error) { return nil, compileUser(ctx, root, r.dir) })
	}
	running.Wait()
	slices.Sort(problems)
	return problems
}

func diffAPI(ctx context.Context, root string, r release) ([]string, error) {
	changes, err := tool(ctx, filepath.Join(root, "tools", "apidiff"), "go", "run", ".", r.dir, root)
	return lines(changes), err
}
