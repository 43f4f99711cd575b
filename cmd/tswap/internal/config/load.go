package config

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/tensorswap/tswap/cmd/tswap/internal/units"
	"github.com/tensorswap/tswap/internal/address"
)

// Origin says what gave a setting its value.
type Origin string

// The origins, the weakest first.
const (
	FromDefault Origin = "default"
	FromFile    Origin = "file"
	FromEnv     Origin = "environment"
	FromFlag    Origin = "flag"
)

// Value is a setting as it was written.
type Value struct {
	Key    Key
	Values []string
	Origin Origin
}

// ValueError is a bad value from a flag or from the environment.
type ValueError struct{ error }

// Load returns the settings in force, and where each came from. flags holds the
// values given on the command line, by flag.
func Load(path string, flags map[string][]string) (Settings, []Value, error) {
	var s Settings
	file, err := readFile(path)
	if err != nil {
		return s, nil, err
	}
	var all []Value
	for _, k := range Keys() {
		v := Value{k, k.split(k.Default), FromDefault}
		where := ""
		if e, ok := file.find(k); ok {
			v.Values = e.values
			v.Origin = FromFile
		}
		if text := address.Trim(os.Getenv(k.Env())); text != "" {
			v.Values = k.split(text)
			v.Origin = FromEnv
			where = k.Env()
		}
		if values, ok := flags[k.Flag]; ok {
			v.Values = values
			v.Origin = FromFlag
			where = "--" + k.Flag
		}
		if err := k.set(&s, v.Values); err != nil {
			return s, nil, ValueError{fmt.Errorf("%s: %w", where, err)}
		}
		if k.Name == "stranger_limit" && v.Origin == FromDefault {
			s.Node.StrangerLimit = 0 // the node's own default, from which what is shared is exempt
		}
		all = append(all, v)
	}
	return s, all, nil
}

// split turns a default, or an environment variable's text, into the key's values.
func (k Key) split(text string) []string {
	switch {
	case !k.List:
		return []string{text}
	case text == "":
		return []string{}
	}
	return strings.Split(text, ",")
}

// Check returns an error if the key does not accept values.
func (k Key) Check(values []string) error { return k.set(new(Settings), values) }

// Doubts returns a warning for each size among values that can be read in two ways.
func (k Key) Doubts(values []string) (warnings []string) {
	for _, value := range values {
		// The size may be one of a list of NAME=VALUE.
		size := value[strings.LastIndex(value, "=")+1:]
		if doubt := units.Doubt(size); doubt != "" {
			warnings = append(warnings, k.Name+": "+doubt)
		}
	}
	return warnings
}

func trimEach(values []string) []string {
	values = slices.Clone(values)
	for i, value := range values {
		values[i] = address.Trim(value)
	}
	return values
}
