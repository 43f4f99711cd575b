// Package inbox keeps the gradients that a node has been sent, and averages them.
//
// Each gradient is one file, named for its round, sender and tensor, which makes a
// replay land on the same name. A file gets its name only when it is whole,
// checked and synced. It holds a line of JSON and then the data.
package inbox

import (
	"bufio"
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/dustin/go-humanize"

	"github.com/tensorswap/tswap/internal/system/disk"
	"github.com/tensorswap/tswap/internal/wire"
)

const (
	// MaxTensors bounds one sender's gradients in a round.
	MaxTensors = 1 << 16

	maxRoundLen = 256
	maxNameLen  = 2048
	maxRank     = 64
	// maxBatchSize keeps a sum of weights exact in a float64.
	maxBatchSize = 1 << 40
	// overhead is what a gradient counts for beyond its data, so that their number
	// is bounded too.
	overhead = 16 << 10
	suffix   = ".gradient"
)

// Entry is a gradient in the inbox.
type Entry struct {
	wire.Gradient
	Sender string `json:"sender"`
	Size   int64  `json:"size"`
	// offset is where the data starts in the file.
	offset int64
}

func (e *Entry) file() string {
	return fmt.Sprintf("%.16x%s", sha256.Sum256(fmt.Appendf(nil, "%q%q%q", e.Round, e.Sender, e.Name)), suffix)
}

// Inbox is a folder of gradients. It is safe for concurrent use, and touches the
// disk only once it is used.
type Inbox struct {
	dir   string
	limit int64
	load  func() error

	mu      sync.Mutex
	entries map[string]*Entry // by file
	used    int64             // arrivals under way included
	changed chan struct{}     // closed, and replaced, at each arrival
}

// New returns the inbox in dir, which holds at most limit bytes.
func New(dir string, limit int64) *Inbox {
	b := &Inbox{dir: dir, limit: limit, entries: make(map[string]*Entry), changed: make(chan struct{})}
	b.load = sync.OnceValue(b.read)
	return b
}

func (b *Inbox) read() error {
	files, err := os.ReadDir(b.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, f := range files {
		path := filepath.Join(b.dir, f.Name())
		e, err := readEntry(path)
		if _, passing := errors.AsType[*fs.PathError](err); passing {
			return err
		}
		if err != nil || e.file() != f.Name() {
			_ = os.Remove(path) // what a crash left, or damage: the sender can send it again
			continue
		}
		b.entries[f.Name()] = e
		b.used += e.Size + overhead
	}
	return err
}

func readEntry(path string) (*Entry, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	line, err := bufio.NewReader(io.LimitReader(f, 4*overhead)).ReadBytes('\n')
	if err != nil {
		return nil, err
	}
	e := &Entry{offset: int64(len(line))}
	if err := json.Unmarshal(line, e); err != nil {
		return nil, err
	}
	e.Size, err = Check(&e.Gradient)
	return e, err
}

// Check refuses a gradient that is past a limit or makes no sense, and returns the
// size of its data.
func Check(g *wire.Gradient) (size int64, err error) {
	switch {
	case g.Round == "" || len(g.Round) > maxRoundLen || strings.Contains(g.Round, "/"):
		return 0, fmt.Errorf("a round's name has 1 to %d bytes and no slash", maxRoundLen)
	case len(g.Name) > maxNameLen || len(g.Shape) > maxRank:
		return 0, fmt.Errorf("a tensor's name has at most %d bytes, and its shape %d dimensions", maxNameLen, maxRank)
	case g.Count < 1 || g.Count > MaxTensors:
		return 0, fmt.Errorf("a round has 1 to %d tensors from each sender", MaxTensors)
	case g.BatchSize < 1 || g.BatchSize > maxBatchSize:
		return 0, errors.New("the batch size must be from 1 to 2^40")
	case math.IsNaN(g.LearningRate) || math.IsInf(g.LearningRate, 0):
		return 0, errors.New("the learning rate is not a number")
	}
	size = int64(floats[g.DType].width)
	if size == 0 {
		return 0, fmt.Errorf("tensor %q is %q, and a gradient must be F64, F32, F16 or BF16", g.Name, g.DType)
	}
	for _, n := range g.Shape {
		if n < 0 || n > 0 && size > 1<<60/n {
			return 0, fmt.Errorf("tensor %q has the impossible shape %v", g.Name, g.Shape)
		}
		size *= n
	}
	return size, nil
}

// Put stores g, and reports false if it held g already. It calls open for the data
// only once there is room for it.
func (b *Inbox) Put(sender string, g *wire.Gradient, open func() (io.ReadCloser, error)) (fresh bool, err error) {
	e := &Entry{Gradient: *g, Sender: sender}
	e.Data = nil
	if e.Size, err = Check(g); err != nil {
		return false, err
	}
	if err := b.load(); err != nil {
		return false, err
	}
	if held, err := b.reserve(e); held || err != nil {
		return false, err
	}
	temp, err := b.write(e, open)
	defer os.Remove(temp)

	b.mu.Lock()
	defer b.mu.Unlock()
	held, conflict := b.holds(e) // the same may have come on another stream
	err = cmp.Or(err, conflict)
	if err == nil && !held {
		err = os.Rename(temp, filepath.Join(b.dir, e.file()))
	}
	if err != nil || held {
		b.used -= e.Size + overhead
		return false, err
	}
	b.entries[e.file()] = e
	close(b.changed)
	b.changed = make(chan struct{})
	return true, disk.SyncDir(b.dir)
}

func (b *Inbox) holds(e *Entry) (bool, error) {
	old := b.entries[e.file()]
	if old != nil && (old.Checksum != e.Checksum || old.BatchSize != e.BatchSize || old.Count != e.Count ||
		old.DType != e.DType || !slices.Equal(old.Shape, e.Shape)) {
		return true, fmt.Errorf("round %q already has a different %q from this sender", e.Round, e.Name)
	}
	return old != nil, nil
}

func (b *Inbox) reserve(e *Entry) (held bool, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if held, err := b.holds(e); held {
		return held, err
	}
	if b.used+e.Size+overhead > b.limit {
		return false, fmt.Errorf("the inbox is full at %s; `tswap gradient rm` there makes room, or raise gradient_inbox", humanize.IBytes(uint64(b.limit)))
	}
	b.used += e.Size + overhead
	return false, nil
}

// write returns a synced temporary file that holds e and its checked data.
func (b *Inbox) write(e *Entry, open func() (io.ReadCloser, error)) (temp string, err error) {
	err = os.Mkdir(b.dir, 0o700)
	if err == nil {
		err = disk.SyncDir(filepath.Dir(b.dir))
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return "", err
	}
	data, err := open()
	if err != nil {
		return "", err
	}
	defer data.Close()
	f, err := os.CreateTemp(b.dir, "arriving-")
	if err != nil {
		return "", err
	}
	defer f.Close()
	if err := json.NewEncoder(f).Encode(e); err != nil {
		return f.Name(), err
	}
	if e.offset, err = f.Seek(0, io.SeekCurrent); err != nil {
		return f.Name(), err
	}
	sum := fnv.New64a()
	switch n, err := io.Copy(io.MultiWriter(f, sum), io.LimitReader(data, e.Size+1)); {
	case err != nil:
		return f.Name(), err
	case n != e.Size:
		return f.Name(), fmt.Errorf("the data of %q does not fit its shape, %v of %s", e.Name, e.Shape, e.DType)
	case sum.Sum64() != e.Checksum:
		return f.Name(), fmt.Errorf("the data of %q does not match its checksum", e.Name)
	}
	return f.Name(), f.Sync()
}

// List returns the entries of a round, or of all if round is empty, by round,
// sender and name. The channel is closed when another arrives.
func (b *Inbox) List(round string) ([]*Entry, <-chan struct{}, error) {
	if err := b.load(); err != nil {
		return nil, nil, err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	var all []*Entry
	for _, e := range b.entries {
		if round == "" || e.Round == round {
			all = append(all, e)
		}
	}
	slices.SortFunc(all, func(a, b *Entry) int {
		return cmp.Or(strings.Compare(a.Round, b.Round), strings.Compare(a.Sender, b.Sender), strings.Compare(a.Name, b.Name))
	})
	return all, b.changed, nil
}

// Remove deletes entries from List.
func (b *Inbox) Remove(entries []*Entry) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, e := range entries {
		if b.entries[e.file()] != e {
			continue
		}
		if err := os.Remove(filepath.Join(b.dir, e.file())); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		delete(b.entries, e.file())
		b.used -= e.Size + overhead
	}
	return disk.SyncDir(b.dir)
}
