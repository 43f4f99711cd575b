package config

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/gofrs/flock"
	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/tensorswap/tswap/internal/system/disk"
)

const (
	// maxFileSize is room for thousands of peers.
	maxFileSize = 1 << 20
	// A change waits this long for others to finish, and looks this often.
	lockWait = time.Minute
	lockPoll = 10 * time.Millisecond
)

// file is a config file: TOML, with every key at the top level.
type file struct {
	lines   []string
	entries []entry
}

// entry is a key's value, on the lines [first, end), counted from 0.
type entry struct {
	key        Key
	values     []string
	first, end int
}

func (f *file) find(k Key) (entry, bool) {
	i := slices.IndexFunc(f.entries, func(e entry) bool { return e.key.Name == k.Name })
	if i < 0 {
		return entry{}, false
	}
	return f.entries[i], true
}

// readFile reads a file and checks every value in it. A missing file is empty.
func readFile(path string) (*file, error) {
	f, err := readUnchecked(path)
	if err != nil {
		return nil, err
	}
	for _, e := range f.entries {
		if err := e.key.Check(e.values); err != nil {
			return nil, fmt.Errorf("%s, line %d: %s: %w", path, e.first+1, e.key.Name, err)
		}
	}
	return f, nil
}

func readUnchecked(path string) (*file, error) {
	r, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return new(file), nil
	}
	if err != nil {
		return nil, err
	}
	defer r.Close()
	raw, err := io.ReadAll(io.LimitReader(r, maxFileSize+1))
	if err != nil {
		return nil, err
	}
	if len(raw) > maxFileSize {
		return nil, fmt.Errorf("%s has more than %d bytes", path, maxFileSize)
	}
	f, err := parse(raw)
	if err != nil {
		return nil, fmt.Errorf("%s, %w", path, err)
	}
	return f, nil
}

// plainText returns raw as UTF-8 with plain line ends, however an editor saved it.
func plainText(raw []byte) []byte {
	// UTF-16 without a byte-order mark is recognised by the NUL beside its first letter.
	fallback := unicode.UTF8.NewDecoder()
	if len(raw) > 1 && raw[0] == 0 {
		fallback = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	} else if len(raw) > 1 && raw[1] == 0 {
		fallback = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	}
	text, _, _ := transform.Bytes(unicode.BOMOverride(fallback), raw) // bad bytes become U+FFFD
	return bytes.ReplaceAll(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
}

// parse reads a file's keys and finds the lines of each. Its errors start with "line N".
func parse(raw []byte) (*file, error) {
	text := plainText(raw)
	if err := toml.Unmarshal(text, new(map[string]any)); err != nil {
		if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, _ := bad.Position()
			return nil, fmt.Errorf("line %d: %s; a setting looks like network = \"private\"", line, strings.TrimPrefix(err.Error(), "toml: "))
		}
	}
	f := &file{lines: strings.Split(strings.TrimSuffix(string(text), "\n"), "\n")}
	lineOf := func(n *unstable.Node) int { return bytes.Count(text[:n.Raw.Offset], []byte("\n")) }
	p := unstable.Parser{KeepComments: true}
	open := -1 // the entry whose last line is not yet known
	p.Reset(text)
	for p.NextExpression() {
		start := p.Expression()
		if start.Kind != unstable.Comment {
			keys := start.Key()
			keys.Next()
			start = keys.Node()
		}
		if open >= 0 {
			f.entries[open].end = lineOf(start)
			open = -1
		}
		if start.Kind == unstable.Comment {
			continue
		}
		e, err := f.entry(p.Expression())
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", lineOf(start)+1, err)
		}
		e.first = lineOf(start)
		e.end = len(f.lines)
		open = len(f.entries)
		f.entries = append(f.entries, e)
	}
	if err := p.Error(); err != nil {
		return nil, fmt.Errorf("line %d: %w", len(f.lines), err)
	}
	return f, nil
}

func (f *file) entry(n *unstable.Node) (e entry, err error) {
	var parts []string
	for keys := n.Key(); keys.Next(); {
		parts = append(parts, string(keys.Node().Data))
	}
	name := strings.Join(parts, ".")
	if n.Kind != unstable.KeyValue {
		return e, fmt.Errorf("unknown section %q; every key stands at the top level", name)
	}
	if e.key, err = Find(name); err != nil {
		return e, err
	}
	if earlier, ok := f.find(e.key); ok {
		return e, fmt.Errorf("%s is already set on line %d", e.key.Name, earlier.first+1)
	}
	items := []*unstable.Node{n.Value()}
	if n.Value().Kind == unstable.Array {
		items = nil
		for children := n.Value().Children(); children.Next(); {
			items = append(items, children.Node())
		}
	}
	e.values = []string{}
	for _, item := range items {
		switch item.Kind {
		case unstable.Comment:
		case unstable.String, unstable.Bool:
			e.values = append(e.values, string(item.Data))
		case unstable.Integer, unstable.Float:
			e.values = append(e.values, strings.ReplaceAll(string(item.Data), "_", ""))
		default:
			return e, fmt.Errorf("%s: the value must be text in quotes", e.key.Name)
		}
	}
	return e, nil
}

// Line returns the setting as it is written in the file.
func (k Key) Line(values []string) string {
	quoted := make([]string, len(values))
	for i, v := range values {
		text, _ := json.Marshal(v) // a JSON string is a TOML string
		quoted[i] = string(text)
	}
	if k.List {
		return fmt.Sprintf("%s = [%s]", k.Name, strings.Join(quoted, ", "))
	}
	return k.Name + " = " + strings.Join(quoted, "")
}

// Set writes a key's values to the file at path, or removes the key if values is
// nil. The other lines stay as they are, comments and bad values included. Calls from
// any number of processes take turns, so none undoes another.
func Set(path string, k Key, values []string) error {
	// Write through a symlink, and do not replace it.
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	// The lock is a file of its own, since each write replaces the other.
	lock := flock.New(path + ".lock")
	defer lock.Close()
	ctx, cancel := context.WithTimeout(context.Background(), lockWait)
	defer cancel()
	if _, err := lock.TryLockContext(ctx, lockPoll); err != nil {
		return fmt.Errorf("wait for other changes to %s: %w", path, err)
	}
	return rewrite(path, k, trimEach(values))
}

func rewrite(path string, k Key, values []string) error {
	f, err := readUnchecked(path)
	if err != nil {
		return err
	}
	e, ok := f.find(k)
	if !ok {
		e.first = len(f.lines)
		e.end = len(f.lines)
	}
	for e.end > e.first && strings.TrimSpace(f.lines[e.end-1]) == "" {
		e.end--
	}
	var replacement []string
	if values != nil {
		replacement = []string{k.Line(values)}
	}
	lines := slices.Replace(f.lines, e.first, e.end, replacement...)
	text := strings.TrimLeft(strings.Join(lines, "\n")+"\n", "\n")
	return disk.WriteFile(path, []byte(text), 0o600)
}
