package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/dustin/go-humanize"
	"golang.org/x/term"
)

// printable escapes whatever in s could control a terminal or break a line. It is
// needed because the names of files, tensors and pins come from strangers.
func printable(s string) string {
	var b strings.Builder
	for _, r := range s {
		// Joiners are part of ordinary words in several scripts.
		if unicode.IsGraphic(r) || r == '\u200c' || r == '\u200d' {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return b.String()
}

// note prints one line on stderr.
func (a *app) note(format string, args ...any) {
	fmt.Fprintln(a.stderr, printable(fmt.Sprintf(format, args...)))
}

func (a *app) warn(warnings []string) {
	for _, w := range warnings {
		a.note("warning: %s", w)
	}
}

// line prints one line on stdout.
func (a *app) line(format string, args ...any) error {
	_, err := fmt.Fprintln(a.stdout, printable(fmt.Sprintf(format, args...)))
	return err
}

// lines prints each text as a line on stdout, and stops at the first error.
func (a *app) lines(texts []string) error {
	for _, text := range texts {
		if err := a.line("%s", text); err != nil {
			return err
		}
	}
	return nil
}

// print prints result as JSON if that was asked for, and otherwise calls plain.
func (a *app) print(result any, plain func() error) error {
	if !a.json {
		return plain()
	}
	e := json.NewEncoder(a.stdout)
	e.SetEscapeHTML(false)
	return e.Encode(result)
}

// table prints a heading and a row for each item, or nothing if there are none.
func table[T any](a *app, heading string, items []T, row func(T) []string) error {
	if len(items) == 0 {
		return nil
	}
	w := tabwriter.NewWriter(a.stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, strings.ReplaceAll(heading, " ", "\t"))
	for _, item := range items {
		cells := row(item)
		for i, cell := range cells {
			cells[i] = printable(cell)
		}
		fmt.Fprintln(w, strings.Join(cells, "\t"))
	}
	return w.Flush()
}

func size(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

func rate(bytesPerSecond float64) string {
	return humanize.Bytes(uint64(max(bytesPerSecond, 0))) + "/s"
}

func duration(seconds float64) string {
	d := time.Duration(seconds * float64(time.Second))
	if d < time.Minute {
		return fmt.Sprintf("%.2fs", seconds)
	}
	return d.Round(time.Second).String()
}

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}
