package main

import (
	"bytes"
	"io"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

// printed runs tswap in this process, and returns its stdout.
func printed(t *testing.T, args ...string) string {
	var stdout bytes.Buffer
	root := (&app{stdout: &stdout, stderr: io.Discard}).root()
	root.SetArgs(args)
	if err := root.Execute(); err != nil {
		t.Fatalf("%v: %v", args, err)
	}
	return stdout.String()
}

// eachHelp calls check with every command and its help.
func eachHelp(t *testing.T, check func(cmd *cobra.Command, help string)) {
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		cmd.InitDefaultHelpFlag()
		cmd.InitDefaultVersionFlag()
		words := strings.Fields(cmd.CommandPath())[1:]
		check(cmd, printed(t, append(words, "--help")...))
		for _, sub := range cmd.Commands() {
			visit(sub)
		}
	}
	visit(new(app).root())
}

var flagLine = regexp.MustCompile(`(?m)^  (?:-\w, |    )--([\w-]+)`)

// listed returns the flags that a help text describes, in order.
func listed(help string) []string {
	var names []string
	for _, m := range flagLine.FindAllStringSubmatch(help, -1) {
		names = append(names, m[1])
	}
	return names
}

// under returns the flags that a help text lists under a heading.
func under(help, heading string) []string {
	_, rest, _ := strings.Cut(help, "\n"+heading+"\n")
	section, _, _ := strings.Cut(rest, "\n\n")
	return listed(section)
}

func TestEveryFlagIsInItsCommandsHelpExactlyOnce(t *testing.T) {
	eachHelp(t, func(cmd *cobra.Command, help string) {
		want := slices.Concat(flagNames(cmd.LocalFlags()), flagNames(cmd.InheritedFlags()))
		slices.Sort(want)
		got := listed(help)
		slices.Sort(got)
		if !slices.Equal(got, want) {
			t.Errorf("%s lists %v, and has %v", cmd.CommandPath(), got, want)
		}
	})
}

func TestNoHeadingHasMoreThanAHandfulOfFlags(t *testing.T) {
	eachHelp(t, func(cmd *cobra.Command, help string) {
		for section := range strings.SplitSeq(help, "\n\n") {
			if names := listed(section); len(names) > handful {
				t.Errorf("%s lists %v together; give some a heading", cmd.CommandPath(), names)
			}
		}
	})
}

func TestShareAndGetShowTheFlagsThatMatterFirst(t *testing.T) {
	for command, want := range map[string][]string{
		"share": {"network", "allow", "upload-limit", "hidden"},
		"get":   {"from", "output", "tensor", "include", "base", "network"},
	} {
		help := printed(t, command, "--help")
		if got := under(help, firstHeading); !slices.Equal(got, want) || listed(help)[0] != want[0] {
			t.Errorf("%s starts with %v, want %v", command, got, want)
		}
		if got := under(help, "Public network:"); !slices.Contains(got, "bootstrap") {
			t.Errorf("%s lists %v for the public network", command, got)
		}
	}
}

func TestGroupsNameOnlyFlagsThatExist(t *testing.T) {
	exists := map[string]bool{}
	eachHelp(t, func(cmd *cobra.Command, help string) {
		names := listed(help)
		for _, name := range strings.Fields(cmd.Annotations[firstFlagsKey] + " " + cmd.Annotations[afterFlagsKey]) {
			if !slices.Contains(names, name) {
				t.Errorf("%s has no --%s", cmd.CommandPath(), name)
			}
		}
		for _, name := range names {
			exists[name] = true
		}
	})
	for _, group := range sharedGroups {
		for _, name := range group.names {
			if !exists[name] {
				t.Errorf("no command has --%s", name)
			}
		}
	}
}

func TestAHelpThatSpeaksOfDoorsSaysWhatOneIs(t *testing.T) {
	eachHelp(t, func(cmd *cobra.Command, help string) {
		text := strings.ToLower(strings.Join(strings.Fields(help), " "))
		if strings.Contains(text, "door") && !strings.Contains(text, "through which a program without libp2p pushes or pulls a model, with a token") {
			t.Errorf("%s does not say what a door is", cmd.CommandPath())
		}
	})
}
