//go:build unix

package main

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/tensorswap/tswap/internal/rig"
)

// runGuide uses the tswap that TestMain has put on the PATH.
func runGuide(t *testing.T, g rig.Guide) error {
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	defer cancel()
	r, err := rig.New(ctx, rig.Programs{}, t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	return r.RunGuide(g)
}

// The test of the same name in interop/ runs the rest.
func TestGuides(t *testing.T) {
	guides, err := rig.ReadGuides("../../docs/guides")
	if err != nil {
		t.Fatal(err)
	}
	for _, g := range guides {
		if g.NeedsInterop() {
			continue
		}
		t.Run(g.Name, func(t *testing.T) {
			t.Parallel()
			if err := runGuide(t, g); err != nil {
				t.Error(err)
			}
		})
	}
}

func TestAWrongGuideFails(t *testing.T) {
	const start = "```console\na$ echo one\n<WORD>\n"
	for rest, want := range map[string]string{
		"a$ echo two\n<WORD>\n```":                 `did not print "<WORD>"`,
		"a$ echo one two\none\n```":                `did not print "one"`,
		"a$ echo 1; echo 2\n2\n1\n```":             `did not print "1"`,
		"a$ false | cat\n```":                      "exit status 1",
		"b$ ls model\n```":                         "exit status",
		"a$ true # fails\n```":                     "it succeeded",
		"a$ true # keeps running\nready\n```":      "it ended",
		"a$ echo <CID>\n```":                       "no command has printed <CID>",
		"a$ ^C\n```":                               "nothing is running",
		"a$ echo --network public\n```":            "could reach the public network",
		"```\n```sh\ntrue\n```":                    "a block must be",
		"```\n```console\n$ true\n```":             "must start with MACHINE$",
		"```\n  ```console\n  a$ true\n  ```\n```": "at the margin",
	} {
		g, err := rig.ParseGuide("wrong.md", start+rest)
		if err == nil {
			err = runGuide(t, g)
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, not %q", rest, err, want)
		}
	}
}
