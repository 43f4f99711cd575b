package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

var (
	licenceName = regexp.MustCompile(`(?i)^((un)?licen[cs]e|copying)`)
	// noticeName matches what a licence may ask to be passed on with it.
	noticeName = regexp.MustCompile(`(?i)^(notice|copyright|patents|third.party.(licen[cs]e|notice))`)
)

// A dependency is a module that is linked into the program, or Go itself.
type dependency struct {
	name, dir string
	// packages holds the folders of its packages that are linked.
	packages []string
}

// copyNotices gives folder a subfolder of notices for each of the program's dependencies
// on one platform. A dependency without a licence is an error.
func copyNotices(folder, program, system, arch string) error {
	all, err := dependencies(program, system, arch)
	if err != nil {
		return err
	}
	for _, d := range all {
		err = errors.Join(err, d.copyNotices(filepath.Join(folder, d.name)))
	}
	return err
}

func dependencies(program, system, arch string) (map[string]*dependency, error) {
	cmd := exec.Command("go", "list", "-deps", "-json=Dir,Root,Standard,Module", program)
	cmd.Env, cmd.Stderr = buildEnv(system, arch), os.Stderr
	listing, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("list the dependencies for %s/%s: %w", system, arch, err)
	}
	all := make(map[string]*dependency)
	for packages := json.NewDecoder(bytes.NewReader(listing)); packages.More(); {
		var p struct {
			Dir, Root string
			Standard  bool
			Module    struct {
				Path, Version, Dir string
				Main               bool
			}
		}
		if err := packages.Decode(&p); err != nil {
			return nil, err
		}
		if p.Module.Main {
			continue
		}
		name, dir := p.Module.Path+"@"+p.Module.Version, p.Module.Dir
		if p.Standard {
			name, dir = "go", p.Root
		}
		if all[name] == nil {
			all[name] = &dependency{name: name, dir: dir}
		}
		all[name].packages = append(all[name].packages, p.Dir)
	}
	return all, nil
}

// copyNotices copies the notices at the dependency's root, and those in the folders
// between it and each linked package, where code from elsewhere keeps its own.
func (d *dependency) copyNotices(to string) error {
	folders := []string{"."}
	for _, dir := range d.packages {
		folder, err := filepath.Rel(d.dir, dir)
		if err != nil {
			return err
		}
		for ; !slices.Contains(folders, folder); folder = filepath.Dir(folder) {
			folders = append(folders, folder)
		}
	}
	licensed := false
	for _, folder := range folders {
		entries, err := os.ReadDir(filepath.Join(d.dir, folder))
		if err != nil {
			return err
		}
		for _, entry := range entries {
			name := entry.Name()
			isLicence := licenceName.MatchString(name)
			if !isLicence && !noticeName.MatchString(name) || strings.HasSuffix(name, ".go") {
				continue
			}
			licensed = licensed || isLicence && folder == "."
			if err := copyEntry(filepath.Join(to, folder), filepath.Join(d.dir, folder), entry); err != nil {
				return err
			}
		}
	}
	if !licensed {
		return fmt.Errorf("%s has no licence file in %s, so it cannot be shipped", d.name, d.dir)
	}
	return nil
}

// copyEntry copies a file, or a folder such as LICENSES, from one folder to another.
func copyEntry(to, from string, entry fs.DirEntry) error {
	source, target := filepath.Join(from, entry.Name()), filepath.Join(to, entry.Name())
	if entry.IsDir() {
		return os.CopyFS(target, os.DirFS(source))
	}
	text, err := os.ReadFile(source)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(to, 0o755); err != nil {
		return err
	}
	return os.WriteFile(target, text, 0o644)
}
