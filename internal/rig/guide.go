package rig

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// A Guide is a page of docs/guides, read as steps to take. CONTRIBUTING.md says how one
// is written.
type Guide struct {
	Name  string
	steps []guideStep
}

// guideStep is a command with the lines that it prints, or else a file to save.
type guideStep struct {
	line    int
	machine string

	command string
	prints  []string

	file, content string
}

var (
	promptLine  = regexp.MustCompile(`^([a-z][a-z0-9-]*)\$ (.+)`)
	saveFence   = regexp.MustCompile(`^\w+ save=([a-z][a-z0-9-]*):(\S+)$`)
	notRunFence = regexp.MustCompile(`^\w+ not-run=".+"$`)
	// goesPublic matches what would undo the private network that a guide is given.
	goesPublic = regexp.MustCompile(`(?i)network[ =]"?public|\bipfs (init|daemon)\b`)
)

// ReadGuides reads every page in dir.
func ReadGuides(dir string) ([]Guide, error) {
	pages, err := filepath.Glob(filepath.Join(dir, "*.md"))
	if err != nil || len(pages) == 0 {
		return nil, errors.Join(fmt.Errorf("%s has no guides", dir), err)
	}
	var guides []Guide
	for _, page := range pages {
		text, err := os.ReadFile(page)
		if err != nil {
			return nil, err
		}
		g, err := ParseGuide(filepath.Base(page), string(text))
		if err != nil {
			return nil, err
		}
		guides = append(guides, g)
	}
	return guides, nil
}

// ParseGuide reads a page's fenced blocks. Each must be run, be saved, or say why it is not.
func ParseGuide(name, text string) (Guide, error) {
	g := Guide{Name: name}
	lines := strings.Split(text, "\n")
	for i := 0; i < len(lines); i++ {
		info, isFence := strings.CutPrefix(strings.TrimSpace(lines[i]), "```")
		if !isFence {
			continue
		}
		length := slices.Index(lines[i+1:], "```")
		if length < 0 || !strings.HasPrefix(lines[i], "```") {
			return g, fmt.Errorf("%s:%d: a block must open and close at the margin", name, i+1)
		}
		if err := g.addBlock(info, lines[i+1:i+1+length], i+2); err != nil {
			return g, fmt.Errorf("%s:%d: %w", name, i+1, err)
		}
		i += length + 1
	}
	if !slices.ContainsFunc(g.steps, func(s guideStep) bool { return len(s.prints) > 0 }) {
		return g, fmt.Errorf("%s shows no command's output, so there is nothing to check", name)
	}
	return g, nil
}

func (g *Guide) addBlock(info string, body []string, firstLine int) error {
	if notRunFence.MatchString(info) {
		return nil
	}
	if m := saveFence.FindStringSubmatch(info); m != nil {
		g.steps = append(g.steps, guideStep{line: firstLine, machine: m[1], file: m[2], content: strings.Join(body, "\n") + "\n"})
		return nil
	}
	if info != "console" {
		return errors.New(`a block must be "console", or have save=MACHINE:FILE or not-run="why"`)
	}
	var steps []guideStep
	for i, line := range body {
		last := len(steps) - 1
		switch m := promptLine.FindStringSubmatch(line); {
		case m != nil:
			steps = append(steps, guideStep{line: firstLine + i, machine: m[1], command: m[2]})
		case last < 0:
			return errors.New("a console block must start with MACHINE$ and a command")
		case strings.HasSuffix(steps[last].command, `\`):
			steps[last].command += "\n" + line
		case strings.TrimSpace(line) != "":
			steps[last].prints = append(steps[last].prints, line)
		}
	}
	for _, s := range steps {
		if goesPublic.MatchString(s.command) {
			return fmt.Errorf("%q could reach the public network; put it in a not-run block", s.command)
		}
	}
	g.steps = append(g.steps, steps...)
	return nil
}

// Uses reports whether the guide runs any of the programs.
func (g Guide) Uses(programs ...string) bool {
	call := regexp.MustCompile(`(^|[|&;(] *)(` + strings.Join(programs, "|") + `) `)
	return slices.ContainsFunc(g.steps, func(s guideStep) bool { return call.MatchString(s.command) })
}

// NeedsInterop reports whether the guide needs more than tswap and a shell.
func (g Guide) NeedsInterop() bool { return g.Uses("ipfs", "python3", "hf", "go", "curl") }
