// Package output writes a download under a temporary name, and gives it its
// real one only when it is whole and on disk.
//
// A writer opens an output, names each entry with Mkdir, Create, Keep or Symlink, calls
// Ready, writes the bytes, and commits. Whatever is in the way is an error by the time
// that Ready returns. Until Commit the destination is as it was, and a Commit that fails
// puts it back.
//
// The temporary name depends on the destination and on the content, so the same
// command finds what an earlier run left, and other content never mixes with it.
// Every path is opened through an os.Root: nothing that a DAG names can reach
// outside. Writers to one destination take turns.
package output

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"github.com/dustin/go-humanize"

	"github.com/tensorswap/tswap/internal/system/disk"
)

// Options says what an output is, and what it may do to its destination.
type Options struct {
	// Content names what is written. Only an output of the same Content resumes.
	Content string
	IsDir   bool
	// Partial says that a folder is a selection from its content, and so may join other files.
	Partial bool
	// Force overwrites files, and leaves those that the output lacks. Replace removes those.
	Force, Replace bool
	// Umask, unless nil, stands in for the process's.
	Umask *uint32
	// WorkDir and Repo are folders that Replace must not remove. An empty WorkDir means the
	// process's.
	WorkDir, Repo string
	// Waiting, unless nil, is called with true when another writer has the destination, and
	// with false when the wait is over.
	Waiting func(bool)
}

// Output is a download in progress. Paths are slash paths below it, and "" is
// the download itself. Its methods are safe for concurrent use, up to Ready.
type Output struct {
	options Options
	// final is the destination as it was named, and target is that past any symlinks.
	final, target string
	// old is what was at target when this writer's turn came, or nil.
	old     fs.FileInfo
	turn    *lock
	parents []string // the folders above target that were made for it

	dir  string // the staging folder
	root *os.Root
	lock *lock
	// readOnly says why there is no staging folder. That is no fault if nothing is to be written.
	readOnly error
	// held is the space that an earlier run's files take.
	held    int64
	resumed bool
	syncer  disk.Syncer

	mu         sync.Mutex
	files      []string
	dirs       []string
	kept       []string
	symlinks   map[string]string
	executable map[string]bool
	// met has what is at the destination under each of the output's names, if anything.
	met map[string]fs.FileInfo
	// spared has the sizes of the content's weights that were not selected.
	spared  map[string]int64
	folded  map[string]string
	written map[segment]filling
	open    map[string]*os.File
	report  Report
}

// Report is what the user should hear of a committed output.
type Report struct {
	Warnings []string
	// LeftBehind lists the weights in the folder that are no part of the content.
	LeftBehind []string
}

// Open starts or resumes a download to the absolute path final. It waits for any other
// writer to that path, until ctx ends.
func Open(ctx context.Context, final string, options Options) (*Output, error) {
	o := &Output{
		options: options, final: final,
		symlinks: make(map[string]string), executable: make(map[string]bool),
		met: make(map[string]fs.FileInfo), spared: make(map[string]int64), folded: make(map[string]string),
		written: make(map[segment]filling), open: make(map[string]*os.File),
	}
	if err := o.start(ctx); err != nil {
		o.closeFiles()
		o.release()
		return nil, err
	}
	return o, nil
}

// OpenFresh is Open for a writer that cannot check what an earlier run left.
func OpenFresh(ctx context.Context, final string, options Options) (*Output, error) {
	o, err := Open(ctx, final, options)
	if err != nil || !o.resumed {
		return o, err
	}
	if err := removeAll(o.Temp()); err != nil {
		o.Close()
		return nil, err
	}
	o.resumed, o.held = false, 0
	return o, nil
}

func (o *Output) start(ctx context.Context) error {
	if err := o.resolve(); err != nil {
		return err
	}
	// A mistake is refused before so much as a lock is made.
	if err := o.checkNotPrecious(); err != nil {
		return err
	}
	if err := o.awaitTurn(ctx); err != nil {
		return err
	}
	o.restoreAside()
	if err := o.checkTarget(); err != nil {
		return err
	}
	return o.stage(ctx)
}

// Temp returns where the download is until Commit.
func (o *Output) Temp() string { return filepath.Join(o.dir, data) }

// Final returns where a path of the download will be after Commit.
func (o *Output) Final(path string) string { return filepath.Join(o.final, filepath.FromSlash(path)) }

func (o *Output) inTarget(path string) string {
	return filepath.Join(o.target, filepath.FromSlash(path))
}

func (o *Output) inTemp(path string) string { return filepath.Join(o.Temp(), filepath.FromSlash(path)) }

// Resumed reports whether an earlier run left anything.
func (o *Output) Resumed() bool { return o.resumed }

// Occupied reports whether anything is at the destination.
func (o *Output) Occupied() bool { return o.old != nil }

// Overwrites reports whether the output may take the place of files.
func (o *Output) Overwrites() bool { return o.options.Force || o.options.Replace }

// replacesFolder reports whether the destination is a folder that is to lose its content.
func (o *Output) replacesFolder() bool { return o.options.Replace && o.old != nil && o.old.IsDir() }

// Report is complete once Commit has succeeded.
func (o *Output) Report() Report { return o.report }

// maxReported bounds the warnings of one output, and the names in one message.
const maxReported = 20

func (o *Output) warn(format string, args ...any) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.report.Warnings) < maxReported {
		o.report.Warnings = append(o.report.Warnings, fmt.Sprintf(format, args...))
	}
}

// CheckSpace fails unless the disk can hold size more bytes of the download.
func (o *Output) CheckSpace(size int64) error {
	free, err := disk.Free(o.dir)
	if need := size - o.held; err == nil && need > 0 && uint64(need) > free {
		return fmt.Errorf("not enough space for %s: it needs %s, and %s is free; make room or choose another place",
			o.final, humanize.IBytes(uint64(need)), humanize.IBytes(free))
	}
	return nil // a file system that cannot say will complain when it is full
}

// Close lets go of the download. What has been written stays for the next run.
func (o *Output) Close() {
	o.closeFiles()
	if !o.resumed && len(o.files) == 0 {
		o.removeStaging()
	}
	o.release()
}

// Discard closes the download and deletes it, for one that can never complete.
func (o *Output) Discard() {
	o.closeFiles()
	o.removeStaging()
	o.release()
}

// closeFiles is for a download that is not being committed, so its errors lose nothing.
func (o *Output) closeFiles() {
	_ = o.closeKept()
	if o.root != nil {
		_ = o.root.Close()
	}
}

// release lets the next writer in, and removes the folders made for an output that never came.
func (o *Output) release() {
	o.lock.release()
	o.turn.release()
	o.lock, o.turn = nil, nil
	for i := len(o.parents) - 1; i >= 0; i-- {
		_ = os.Remove(o.parents[i]) // only if it is empty
	}
	o.parents = nil
}
