package main

import (
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/tensorswap/tswap/compat/internal/spy"
	"github.com/tensorswap/tswap/internal/rig"
)

//go:embed python_names.py
var pythonNames string

// survey builds and runs the product at root, and returns its surface. The problems
// are steps that failed or are lacking.
func survey(ctx context.Context, root string) (found surface, problems []string, err error) {
	dir, err := os.MkdirTemp("", "tswap-compat-")
	if err != nil {
		return nil, nil, err
	}
	defer os.RemoveAll(dir)
	files, err := readProduct(root)
	if err != nil {
		return nil, nil, err
	}
	program, err := buildWithSpy(ctx, root, files, dir)
	if err != nil {
		return nil, nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, tourTimeout)
	defer cancel()
	r, err := rig.New(ctx, rig.Programs{Tswap: program}, dir)
	if err != nil {
		return nil, nil, err
	}
	defer func() { err = errors.Join(err, r.Close()) }()

	found = make(surface)
	found.addVariables(files)
	err = errors.Join(found.addCommands(r, program), found.addSettings(r, program), found.addPython(ctx, root))
	if err != nil {
		return nil, nil, err
	}
	problems, err = takeTour(ctx, r, found)
	return found, problems, err
}

func (s surface) addCommands(r *rig.Rig, program string) error {
	log := r.Path("log")
	_, err := r.Run(rig.Command{Env: []string{spy.LogEnv + "=" + log}, Args: []string{program, "version"}})
	if err != nil {
		return err
	}
	commands, err := readLog(log, "Command")
	for _, command := range commands {
		s.add("commands", command.Text)
		for _, flag := range command.Lines {
			s.add("flags", command.Text+" "+flag)
		}
	}
	return err
}

// addSettings adds each key, and its environment variable if setting that has an effect.
func (s surface) addSettings(r *rig.Rig, program string) error {
	show := rig.Command{Args: []string{program, "--repo", r.Path("repo"), "config", "show", "--json"}}
	defaults, err := r.Run(show)
	if err != nil {
		return err
	}
	var settings map[string]any
	if err := json.Unmarshal([]byte(defaults), &settings); err != nil {
		return fmt.Errorf("read the settings: %w", err)
	}
	for key, value := range settings {
		kind := "value"
		if _, ok := value.([]any); ok {
			kind = "list"
		}
		s.add("settings", key+" "+kind)

		variable := "TSWAP_" + strings.ToUpper(key)
		show.Env = []string{variable + "=nonsense"}
		changed, _ := r.Run(show) // To refuse the value is to heed it, too.
		if changed != defaults {
			s.add("settings", key+" from $"+variable)
		}
	}
	return nil
}

var variableName = regexp.MustCompile(`^(TSWAP|HF)_[A-Z_]+$`)

// addVariables adds the environment variables that the source spells out.
func (s surface) addVariables(files []sourceFile) {
	for _, f := range files {
		for _, text := range f.literals() {
			if variableName.MatchString(text) {
				s.add("settings", "$"+text)
			}
		}
	}
}

func (s surface) addPython(ctx context.Context, root string) error {
	names, err := tool(ctx, filepath.Join(root, "python", "src"), "python3", "-B", "-c", pythonNames)
	s.add("python", lines(names)...)
	return err
}

// addMetrics adds tswap's own metrics from a scrape, with their types and labels.
func (s surface) addMetrics(scrape string) {
	for _, line := range lines(scrape) {
		if strings.HasPrefix(line, "# TYPE tswap_") {
			s.add("metrics", strings.TrimPrefix(line, "# TYPE "))
		}
		if strings.HasPrefix(line, "tswap_") {
			s.add("metrics", line[:strings.LastIndex(line, " ")])
		}
	}
}
