package format

import (
	"bytes"
	"encoding/json"
	"strconv"
)

const (
	jsonSpace    = " \t\r\n"
	maxJSONDepth = 128
)

// jsonWalker steps through text that json.Valid has accepted. Unlike Unmarshal it
// sees repeated keys, matches keys exactly, and stops at a limit before it has
// allocated. After a failure it must not be used again.
type jsonWalker struct{ rest []byte }

// peek returns the first byte of the next token, passing separators.
func (j *jsonWalker) peek() byte {
	for {
		switch c := j.rest[0]; c {
		case ' ', '\t', '\r', '\n', ',', ':':
			j.rest = j.rest[1:]
		default:
			return c
		}
	}
}

// token consumes a bracket, a string or a literal.
func (j *jsonWalker) token() []byte {
	n := 1
	switch j.peek() {
	case '{', '}', '[', ']':
	case '"':
		for ; j.rest[n] != '"'; n++ {
			if j.rest[n] == '\\' {
				n++
			}
		}
		n++
	default:
		for n < len(j.rest) && !endsLiteral(j.rest[n]) {
			n++
		}
	}
	token := j.rest[:n]
	j.rest = j.rest[n:]
	return token
}

func endsLiteral(c byte) bool { return c == ',' || c == ']' || c == '}' || c <= ' ' }

// object calls member, which must consume the value, for each key.
func (j *jsonWalker) object(what string, member func(key string) error) error {
	if j.token()[0] != '{' {
		return malformed("%s is not a JSON object", what)
	}
	for j.peek() != '}' {
		key, _ := j.string()
		if err := member(key); err != nil {
			return err
		}
	}
	j.token()
	return nil
}

func (j *jsonWalker) string() (string, bool) {
	token := j.token()
	if token[0] != '"' {
		return "", false
	}
	if bytes.IndexByte(token, '\\') < 0 {
		return string(token[1 : len(token)-1]), true
	}
	var s string
	err := json.Unmarshal(token, &s)
	return s, err == nil
}

// integers returns an array of at most limit integers from 0 to 2⁶³-1, or nil.
func (j *jsonWalker) integers(limit int) []int64 {
	if j.token()[0] != '[' {
		return nil
	}
	values := make([]int64, 0, 2)
	for token := j.token(); token[0] != ']'; token = j.token() {
		v, err := strconv.ParseUint(string(token), 10, 63)
		if err != nil || len(values) == limit {
			return nil
		}
		values = append(values, int64(v))
	}
	return values
}

// skip passes one value.
func (j *jsonWalker) skip() error {
	for depth := 0; ; {
		switch j.token()[0] {
		case '{', '[':
			depth++
			if depth > maxJSONDepth {
				return tooMany("levels of nesting in its header", maxJSONDepth)
			}
		case '}', ']':
			depth--
		}
		if depth == 0 {
			return nil
		}
	}
}
