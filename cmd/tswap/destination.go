package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/tensorswap/tswap/internal/system/disk"
	"github.com/tensorswap/tswap/internal/system/output"
	"github.com/tensorswap/tswap/node"
)

// umask is read at the start, while nothing else makes files.
var umask = disk.Umask()

// checkOutput refuses a value of -o that was not meant as a local path.
func checkOutput(path string) error {
	if path == "-" {
		return usage("this command writes files; `tswap cat` writes to stdout")
	}
	if !utf8.ValidString(path) {
		return usage("the path %q is not UTF-8", path)
	}
	if err := output.CheckLocal(path); err != nil {
		return usageError{err}
	}
	return nil
}

// outputFile returns the absolute path for a value of -o that must name a file.
func outputFile(path string) (string, error) {
	if err := checkOutput(path); err != nil {
		return "", err
	}
	if os.IsPathSeparator(path[len(path)-1]) {
		return "", usage("-o needs a file's name, and %s is a folder's", path)
	}
	return absolute(path)
}

const (
	forceAdvice   = "pass --force to overwrite it, or choose another place with -o"
	replaceAdvice = "pass --force to overwrite files, --replace to remove all others too, or choose another place with -o"
)

// adviseIfExists adds advice to an error that says that an output is in the way.
func adviseIfExists(err error, advice string) error {
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%w; %s", err, advice)
	}
	return err
}

// withUmask makes a call that passes this process's umask in *field. A daemon from before
// that field was added refuses it, and is asked again without.
func withUmask[Out any](a *app, field **uint32, call func() (Out, error)) (Out, error) {
	*field = umask
	out, err := call()
	if errors.Is(err, node.ErrInvalid) && strings.Contains(err.Error(), `unknown field "umask"`) {
		a.note("warning: the running daemon is an older version, and writes with its own umask; restart it")
		*field = nil
		return call()
	}
	return out, err
}
