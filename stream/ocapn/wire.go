package ocapn

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

func appendNetstring(dst, payload []byte) []byte {
	dst = append(strconv.AppendInt(dst, int64(len(payload)), 10), ':')
	return append(append(dst, payload...), ',')
}

// readNetstring returns the next payload, in buf if it fits.
func readNetstring(r *bufio.Reader, buf []byte, limit int) ([]byte, error) {
	size := 0
	for digits := 0; ; digits++ {
		b, err := r.ReadByte()
		if err != nil {
			return nil, err
		}
		if b == ':' && digits > 0 {
			break
		}
		if b < '0' || b > '9' || digits > 0 && size == 0 {
			return nil, errors.New("a message does not start with its length and a colon")
		}
		size = size*10 + int(b-'0')
		if size > limit {
			return nil, fmt.Errorf("a message has more than %d bytes", limit)
		}
	}
	buf = slices.Grow(buf[:0], size+1)[:size+1]
	if _, err := io.ReadFull(r, buf); err != nil {
		return nil, err
	}
	if buf[size] != ',' {
		return nil, errors.New("a message does not end with a comma")
	}
	return buf[:size], nil
}

// About what a decoded value, and a record beyond that, takes in memory.
const (
	valueCost  = 64
	recordCost = 320
)

var (
	errSyntax = errors.New("a message is not JSON")
	errUnread = errors.New("more has arrived than may wait to be read; use a smaller buffer")
)

// parser reads JSON. Unlike encoding/json, it charges each value to a memory budget
// before allocating it, and it does not examine each byte of a long string, which CapTP
// nests in two layers of JSON. As a result it accepts raw control characters in strings.
type parser struct {
	rest   string
	budget int
}

func (p *parser) parse(text string) (any, error) {
	if !utf8.ValidString(text) {
		return nil, errSyntax
	}
	p.rest = text
	v, err := p.value(0)
	p.skipSpace()
	if err == nil && p.rest != "" {
		err = errSyntax
	}
	return v, err
}

func (p *parser) skipSpace() { p.rest = strings.TrimLeft(p.rest, " \t\r\n") }

func (p *parser) take(token string) (found bool) {
	p.skipSpace()
	p.rest, found = strings.CutPrefix(p.rest, token)
	return found
}

func (p *parser) value(depth int) (any, error) {
	p.budget -= valueCost
	switch {
	case p.budget < 0:
		return nil, errUnread
	case depth > maxDepth:
		return nil, fmt.Errorf("a value is nested more than %d deep", maxDepth)
	case p.take(`"`):
		return p.text()
	case p.take("{"):
		p.budget -= recordCost
		return p.record(depth)
	case p.take("["):
		list := []any{}
		for !p.take("]") {
			if len(list) > 0 && !p.take(",") {
				return nil, errSyntax
			}
			v, err := p.value(depth + 1)
			if err != nil {
				return nil, err
			}
			list = append(list, v)
		}
		return list, nil
	case p.take("null"):
		return nil, nil
	case p.take("true"):
		return true, nil
	case p.take("false"):
		return false, nil
	}
	var number float64
	after := strings.TrimLeft(p.rest, "+-.0123456789eE")
	if json.Unmarshal([]byte(p.rest[:len(p.rest)-len(after)]), &number) != nil {
		return nil, errSyntax
	}
	p.rest = after
	return number, nil
}

func (p *parser) record(depth int) (any, error) {
	record := map[string]any{}
	for !p.take("}") {
		if len(record) > 0 && !p.take(",") || !p.take(`"`) {
			return nil, errSyntax
		}
		key, err := p.text()
		if err != nil || !p.take(":") {
			return nil, errSyntax
		}
		if record[key], err = p.value(depth + 1); err != nil {
			return nil, err
		}
	}
	return record, nil
}

// text reads a string whose opening quote has been taken.
func (p *parser) text() (string, error) {
	end := 0
	for escaped := true; escaped; end++ {
		i := strings.IndexByte(p.rest[end:], '"')
		if i < 0 {
			return "", errSyntax
		}
		end += i
		escaped = (end-len(strings.TrimRight(p.rest[:end], `\`)))%2 == 1
	}
	literal := p.rest[:end-1]
	p.rest = p.rest[end:]
	if !strings.Contains(literal, `\`) {
		return literal, nil
	}
	var plain strings.Builder
	plain.Grow(len(literal))
	for rest := literal; ; {
		run, after, found := strings.Cut(rest, `\`)
		plain.WriteString(run)
		if !found {
			return plain.String(), nil
		}
		if after[0] != '"' && after[0] != '\\' {
			break
		}
		plain.WriteByte(after[0])
		rest = after[1:]
	}
	var s string
	if json.Unmarshal([]byte(`"`+literal+`"`), &s) != nil {
		return "", errSyntax
	}
	return s, nil
}
