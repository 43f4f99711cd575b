// Package pick chooses and orders tensors and files. It does no I/O.
package pick

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"
)

// maxPattern bounds the time to compile and match a pattern.
const maxPattern = 1 << 16

// Pattern is a compiled glob. Matching takes time linear in the name's length.
type Pattern struct {
	text string
	re   *regexp.Regexp
}

// Glob compiles a pattern for tensor names, which it must match whole.
//
//	"*"       any text, dots and slashes too
//	"?"       any one character
//	"[a-z_]"  one of these characters; after a leading ! or ^, any other
//	"{a,b}"   one of these patterns, which may nest
//	"\x"      the character x
//
// A bracket or brace that is never closed stands for itself. A name that is the
// very text of the pattern matches too, so a pasted name needs no escaping.
func Glob(pattern string) (*Pattern, error) {
	return compile(pattern, pattern, false)
}

// FileGlob compiles a pattern for slash paths below a folder. It is like Glob, so
// *.json matches at any depth, and a pattern that matches a folder takes all
// beneath it. "**/" also matches no folder at all, and a leading "./" or "/" is
// ignored.
func FileGlob(pattern string) (*Pattern, error) {
	return compile(pattern, strings.TrimPrefix(strings.TrimPrefix(pattern, "./"), "/"), true)
}

// Match reports whether the pattern matches name.
func (p *Pattern) Match(name string) bool { return name == p.text || p.re.MatchString(name) }

// String returns the pattern as it was given.
func (p *Pattern) String() string { return p.text }

func compile(text, glob string, paths bool) (*Pattern, error) {
	switch {
	case text == "":
		return nil, errors.New("the pattern is empty")
	case len(text) > maxPattern:
		return nil, fmt.Errorf("the pattern has %d bytes; the limit is %d", len(text), maxPattern)
	case !utf8.ValidString(text):
		return nil, fmt.Errorf("pattern %q is not valid UTF-8", text)
	}
	tail := ""
	if paths {
		tail = `(?:/.*)?`
		if trimmed := strings.TrimSuffix(glob, "/"); trimmed == "" || trimmed == "." {
			glob = "*"
		} else if trimmed != glob {
			glob, tail = trimmed, `/.*`
		}
	}
	expr := translate([]rune(glob), paths)
	if paths {
		expr += "|" + regexp.QuoteMeta(glob)
	}
	re, err := regexp.Compile(`(?s)^(?:` + expr + `)` + tail + `$`)
	if err != nil {
		return nil, fmt.Errorf("pattern %q is too complex; split it into several", text)
	}
	return &Pattern{text, re}, nil
}

// translate turns a glob into a regular expression.
func translate(glob []rune, paths bool) string {
	var parts []string
	var open [][]int  // for each open brace: its place in parts, then its commas'
	unclosed := false // a bracket found no end, so no later one will
	for i := 0; i < len(glob); i++ {
		part := regexp.QuoteMeta(string(glob[i]))
		switch c := glob[i]; {
		case c == '\\' && i+1 < len(glob):
			i++
			part = regexp.QuoteMeta(string(glob[i]))
		case paths && string(glob[i:min(i+3, len(glob))]) == "**/":
			part, i = `(?:.*/)?`, i+2
		case c == '*':
			part = `.*`
		case c == '?':
			part = `.`
		case c == '[' && !unclosed:
			expr, n := class(glob[i+1:])
			unclosed = n == 0
			if !unclosed {
				part, i = expr, i+n
			}
		case c == '{':
			open = append(open, []int{len(parts)})
		case c == ',' && len(open) > 0:
			open[len(open)-1] = append(open[len(open)-1], len(parts))
		case c == '}' && len(open) > 0:
			brace := open[len(open)-1]
			open = open[:len(open)-1]
			parts[brace[0]], part = `(?:`, `)`
			for _, comma := range brace[1:] {
				parts[comma] = `|`
			}
		}
		parts = append(parts, part)
	}
	return strings.Join(parts, "")
}

// class translates what follows a "[". It uses n characters: none if no "]" ends it.
func class(glob []rune) (expr string, n int) {
	next := func() rune {
		if glob[n] == '\\' && n+1 < len(glob) {
			n++
		}
		n++
		return glob[n-1]
	}
	var b strings.Builder
	b.WriteByte('[')
	if len(glob) > 0 && (glob[0] == '!' || glob[0] == '^') {
		b.WriteByte('^')
		n++
	}
	for first := n; n < len(glob); {
		if glob[n] == ']' && n > first {
			return b.String() + "]", n + 1
		}
		low := next()
		high := low
		if n+1 < len(glob) && glob[n] == '-' && glob[n+1] != ']' {
			n++
			high = next()
		}
		if low > high { // an empty range, as in the shell; no name holds a surrogate
			low, high = 0xd800, 0xd801
		}
		fmt.Fprintf(&b, `\x{%x}-\x{%x}`, low, high)
	}
	return "", 0
}
