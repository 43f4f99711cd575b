// Package download writes what a fetch brings to disk: a file, a folder, or a selection of
// tensors.
//
// Each block is written once, at its offset in an output that has a temporary name, and
// the store keeps a reference to that place. The output gets its real name only after it
// and the store are synced. After any failure, what was written stays for the next try.
package download

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/internal/system/output"
	"github.com/tensorswap/tswap/node/internal/catalog"
	"github.com/tensorswap/tswap/node/internal/failure"
	"github.com/tensorswap/tswap/node/internal/fetch"
	"github.com/tensorswap/tswap/node/internal/plan"
	"github.com/tensorswap/tswap/session"
)

const maxWarnings = 100

// Downloader runs the downloads of one node.
type Downloader struct {
	Store   *blockstore.Store
	Fetcher *fetch.Fetcher
	Pins    *catalog.Pins
	// Repo is the node's own folder, which no download may replace.
	Repo string
}

// Options is what node.GetOptions says, parsed.
type Options struct {
	Output, Dir          string
	Force, Replace, Keep bool
	Umask                *uint32
	// Include and Tensors are nil to take everything.
	Include, Tensors *plan.Globs
	// Base, if not nil, is an earlier version that the node holds.
	Base *address.Ref
	// Deadline, unless 0, is the time after which a download warns that it was late.
	Deadline time.Duration
}

// Result is what a download did.
type Result struct {
	CID            cid.Cid
	Path           string
	Files, Tensors int
	Warnings       []string
	LeftBehind     []string
}

// download is one call of Run.
type download struct {
	*Downloader
	fetch   *fetch.Fetch
	options Options
	base    *plan.Base
	root    session.Entry
	out     *output.Output // nil until it is open
	// unstage tells the store that the output has its name, or never will.
	unstage    func()
	committing bool

	mu     sync.Mutex
	result Result
	// unsaid counts the warnings past maxWarnings.
	unsaid int
}

// Run writes the ref of f to disk, and finishes f.
func (x *Downloader) Run(f *fetch.Fetch, o Options) (Result, error) {
	d := &download{Downloader: x, fetch: f, options: o}
	if o.Base != nil {
		held := x.Fetcher.Held(f.Context(), *o.Base, f.Job)
		defer held.End(nil)
		d.loadBase(held)
	}
	err := d.write()
	if err == nil {
		d.committing = true
		err = d.commit()
	}
	if err := d.finish(err); err != nil {
		return Result{}, err
	}
	if o.Tensors == nil && o.Include == nil {
		x.Pins.Announce(d.root.CID)
	}
	late := time.Since(f.Started) - o.Deadline
	if o.Deadline > 0 && late > 0 {
		d.warn("missed the deadline by %v", late.Round(time.Millisecond))
	}
	d.result.CID = d.root.CID
	report := d.out.Report()
	d.result.LeftBehind = report.LeftBehind
	slices.Sort(d.result.Warnings)
	if d.unsaid > 0 {
		d.result.Warnings = append(d.result.Warnings, fmt.Sprintf("and %d more like these", d.unsaid))
	}
	d.result.Warnings = append(d.result.Warnings, report.Warnings...)
	return d.result, nil
}

func (d *download) loadBase(held *fetch.Fetch) {
	base, err := plan.LoadBase(held)
	if err != nil {
		d.warn("fetching without --base: %v", err)
		return
	}
	d.base = base
}

func (d *download) write() error {
	root, err := d.fetch.Root()
	if err != nil {
		return err
	}
	d.root = root
	if d.options.Include.Excluded() != nil && !root.IsDir() {
		return failure.Invalid("only the files of a folder can be excluded, and this is a %v", root.Node.Kind)
	}
	if d.options.Tensors != nil {
		err = d.writeTensors()
	} else {
		err = d.writeTree()
	}
	for _, pattern := range d.options.Include.IdleExclusions() {
		d.warn("no file was excluded by %q", pattern)
	}
	return err
}

// commit makes the store durable and then gives the output its name. In that order, the
// same call can run again if the store fails.
func (d *download) commit() error {
	var err error
	if d.options.Keep {
		err = d.pin()
	} else {
		err = d.Store.Sync()
	}
	if err != nil {
		return err
	}
	atRisk := d.pinsAtRisk()
	if err := d.out.Commit(); err != nil {
		return err
	}
	for _, pin := range atRisk {
		err := d.Store.CheckPin(d.fetch.Context(), pin)
		if errors.Is(err, blockstore.ErrNotFound) || errors.Is(err, blockstore.ErrCorrupt) {
			d.warn("the pin %s is no longer whole: it was added in place, from files that this download has replaced", pin.CID)
		}
	}
	return nil
}

// pinsAtRisk returns the whole pins that a commit could take files from.
func (d *download) pinsAtRisk() []blockstore.Pin {
	if !d.out.Occupied() || !d.out.Overwrites() {
		return nil
	}
	pins, _ := d.Store.Pins() // they are wanted only for a warning
	return slices.DeleteFunc(pins, func(pin blockstore.Pin) bool {
		return !pin.InPlace || d.Store.CheckPin(d.fetch.Context(), pin) != nil
	})
}

func (d *download) pin() error {
	if d.fetch.SkippedBlocks() {
		if err := d.fetch.Blocks(d.root.CID, d.fetch.Job.Write); err != nil {
			return err
		}
	}
	return d.Pins.Add(blockstore.Pin{CID: d.root.CID})
}

// finish ends the fetch. After a failure it keeps the output for the next try, unless none
// can succeed.
func (d *download) finish(err error) error {
	if d.out == nil {
		return d.fetch.Finish(err)
	}
	defer d.unstage()
	d.fetch.End(err) // so that nothing is still writing
	_, noMatch := errors.AsType[failure.NoMatch](err)
	// A refusal comes before the download proper, so little is lost with it.
	refused := errors.Is(err, output.ErrRefused) && !d.out.Resumed() && !d.committing
	if noMatch || refused || errors.Is(err, session.ErrMalformed) {
		d.out.Discard()
	} else if err != nil {
		d.out.Close()
	}
	return d.fetch.Finish(err)
}

// openOutput starts the output, which is called name unless the caller chose a name.
func (d *download) openOutput(name string, isDir bool) error {
	o := d.options
	final, err := output.Destination(o.Dir, o.Output, name, isDir)
	if err != nil {
		return err
	}
	// A download resumes only from one of the same content, chosen in the same way.
	content := slices.Concat([]string{d.root.CID.String()}, o.Include.Patterns(), []string{""}, o.Tensors.Patterns())
	if excluded := o.Include.Excluded(); excluded != nil {
		content = slices.Concat(content, []string{""}, excluded)
	}
	d.out, err = output.Open(d.fetch.Context(), final, output.Options{
		Content: strings.Join(content, "\x00"), IsDir: isDir, Partial: o.Include != nil,
		Force: o.Force, Replace: o.Replace, Umask: o.Umask, WorkDir: o.Dir, Repo: d.Repo,
		Waiting: d.fetch.AwaitsOutput.Store,
	})
	if err != nil {
		return err
	}
	d.result.Path = final
	d.unstage = d.Store.Stage(final, d.out.Temp())
	return nil
}

// put writes a piece of a file at offset, unless it is there already, and records it.
func (d *download) put(path string, p session.Piece, offset int64) error {
	if !p.InPlace {
		if err := d.out.WriteAt(path, p.Data, offset); err != nil {
			return err
		}
	}
	return d.record(path, p, offset)
}

// record counts a piece that has been written, and tells the store where its block is.
func (d *download) record(path string, p session.Piece, offset int64) error {
	d.fetch.Advance(int64(len(p.Data)))
	if p.Block == nil {
		return nil
	}
	return d.refer(p.CID, p.Block, blockstore.Ref{Path: d.out.Final(path), Offset: offset, Skip: p.Skip, Length: len(p.Data)})
}

func (d *download) refer(c cid.Cid, block []byte, ref blockstore.Ref) error {
	job := d.fetch.Job
	if d.options.Keep {
		if err := job.Write(c, block); err != nil {
			return err
		}
	}
	return job.Refer(c, block, ref)
}

func (d *download) warn(format string, args ...any) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.result.Warnings) < maxWarnings {
		d.result.Warnings = append(d.result.Warnings, fmt.Sprintf(format, args...))
	} else {
		d.unsaid++
	}
}
