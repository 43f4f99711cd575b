package main

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const excusedList = "library-messages"

// commandLinePattern matches text that names a flag, or one of the commands.
func commandLinePattern(commands []string) *regexp.Regexp {
	patterns := []string{`(^|[^\w-])--[a-z]`, `[ (]-[a-zA-Z]\b`, "`tswap[ `]"}
	for _, command := range commands {
		if command != "tswap" {
			patterns = append(patterns, `\b`+regexp.QuoteMeta(command)+`\b`)
		}
	}
	return regexp.MustCompile(strings.Join(patterns, "|"))
}

// libraryMessages returns the library's strings in dir that speak of the command line,
// quoted, each with a file that has it. The commands are those that root lists.
func libraryMessages(root, dir string) (map[string]string, error) {
	commands, err := readList(root, "commands")
	if err != nil {
		return nil, err
	}
	files, err := readProduct(dir)
	if err != nil {
		return nil, err
	}
	pattern := commandLinePattern(commands)
	found := make(map[string]string)
	for _, f := range files {
		if strings.HasPrefix(f.name, "cmd/") {
			continue
		}
		for _, text := range f.literals() {
			if pattern.MatchString(text) {
				found[strconv.Quote(text)] = f.name
			}
		}
	}
	return found, nil
}

// checkMessages reports the library's new messages that speak of the command line.
func checkMessages(root string) ([]string, error) {
	excused, err := readList(root, excusedList)
	if err != nil {
		return nil, err
	}
	found, err := libraryMessages(root, root)
	var problems []string
	for text, file := range found {
		if !slices.Contains(excused, text) {
			problems = append(problems, fmt.Sprintf("%s speaks of the command line in %s; let cmd/tswap add that advice", file, text))
		}
	}
	return problems, err
}

// checkExcused reports the lines that have been added to the list of exceptions.
func checkExcused(root string, first release) ([]string, error) {
	excused, err := readList(root, excusedList)
	if err != nil {
		return nil, err
	}
	released, err := libraryMessages(root, first.dir)
	if err != nil {
		return nil, err
	}
	var problems []string
	for _, text := range excused {
		if released[text] == "" {
			problems = append(problems, fmt.Sprintf("%s.txt may only shrink, and release %v did not have %s", excusedList, first, text))
		}
	}
	return problems, nil
}
