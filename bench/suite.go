package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tensorswap/tswap/internal/rig"
)

// suites lists all that can be measured. The first is the default.
var suites = []suite{speedSuite, distanceSuite, releaseSuite, shapesSuite, bytesSuite, swarmSuite, networkSuite, storeSuite, pushSuite, pullSuite, clientsSuite}

type suite struct {
	name  string
	cases []benchCase
}

// A benchCase is one piece of work, done in several ways that take turns.
type benchCase struct {
	name  string
	title string
	// networked puts each node in a network namespace, where its bytes are
	// counted and its link can be limited. Otherwise all are on loopback.
	networked bool
	chart     metric
	plan      func(*lab) plan
}

type plan struct {
	size     int64  // of what is fetched, for the heading
	baseline string // the row that the others' speeds are compared with
	rows     []row
	targets  []target
}

// A row is one way to do the work.
type row struct {
	name    string
	program program // that fetches
	// run does the work once, in a fresh rig, and checks the output.
	run func(*rig.Rig) (sample, error)
}

// A sample holds what one run measured.
type sample map[metric]float64

func suiteList() string {
	var lines []string
	for _, s := range suites {
		var names []string
		for _, c := range s.cases {
			names = append(names, c.name)
		}
		lines = append(lines, fmt.Sprintf("  %s: %s", s.name, strings.Join(names, ", ")))
	}
	return strings.Join(lines, "\n")
}

func hasCase(cases []benchCase, name string) bool {
	return slices.ContainsFunc(cases, func(c benchCase) bool { return c.name == name })
}

// selectCases resolves a comma-separated list of suites and cases.
func selectCases(list string) ([]benchCase, error) {
	var chosen []benchCase
	for name := range strings.SplitSeq(list, ",") {
		name, known := strings.TrimSpace(name), false
		for _, s := range suites {
			for _, c := range s.cases {
				if name != "all" && name != s.name && name != c.name {
					continue
				}
				known = true
				if !hasCase(chosen, c.name) {
					chosen = append(chosen, c)
				}
			}
		}
		if !known {
			return nil, fmt.Errorf("no suite or case is named %q", name)
		}
	}
	return chosen, nil
}
