// Package spy is compiled into a private build of tswap, to note what the program
// really offers: its commands, its routes and the types behind its JSON.
//
// Each function returns its argument, so that it can be wrapped around one in place.
// It appends a Record to the file that the variable LogEnv names.
package spy

import (
	"encoding/json"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// LogEnv names the variable that holds the log's path.
const LogEnv = "COMPAT_SPY_LOG"

// A Record is one line of the log.
type Record struct {
	// Kind is the name of the function that wrote it.
	Kind string
	// Text is a route's pattern, a command's name or an encoded value.
	Text string
	// Lines holds a command's flags or a value's fields.
	Lines []string
}

func log(r Record) {
	path := os.Getenv(LogEnv)
	if path == "" {
		return
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		panic(err)
	}
	defer f.Close()
	if err := json.NewEncoder(f).Encode(r); err != nil {
		panic(err)
	}
}

// Encode notes a value that is about to become JSON.
func Encode[T any](v T) T {
	text, err := json.Marshal(v)
	if err == nil {
		log(Record{Kind: "Encode", Text: string(text), Lines: Fields(v)})
	}
	return v
}

// Decode notes a value that is about to be filled from JSON.
func Decode[T any](v T) T {
	log(Record{Kind: "Decode", Lines: Fields(v)})
	return v
}

// Route notes a pattern that is about to be given to a ServeMux.
func Route[T any](pattern T) T {
	if text, ok := any(pattern).(string); ok {
		log(Record{Kind: "Route", Text: text})
	}
	return pattern
}

// Command notes a root command that is about to run, and all under it. It sees the
// hidden and deprecated ones too, which help and completion leave out.
func Command[T any](root T) T {
	if c, ok := any(root).(*cobra.Command); ok && os.Getenv(LogEnv) != "" {
		c.InitDefaultHelpCmd()
		c.InitDefaultCompletionCmd()
		c.InitDefaultVersionFlag()
		logCommand(c, c.Name())
	}
	return root
}

func logCommand(c *cobra.Command, name string) {
	c.InitDefaultHelpFlag()
	var flags []string
	add := func(f *pflag.Flag) {
		flags = append(flags, "--"+f.Name+" "+f.Value.Type())
		if f.Shorthand != "" {
			flags = append(flags, "--"+f.Name+" is also -"+f.Shorthand)
		}
		if f.NoOptDefVal != "" && f.Value.Type() != "bool" {
			flags = append(flags, "--"+f.Name+" alone is "+f.NoOptDefVal)
		}
	}
	c.LocalFlags().VisitAll(add)
	c.InheritedFlags().VisitAll(add)
	log(Record{Kind: "Command", Text: name, Lines: flags})
	for _, sub := range c.Commands() {
		for _, word := range append([]string{sub.Name()}, sub.Aliases...) {
			logCommand(sub, name+" "+word)
		}
	}
}
