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
}

// Options is what node.GetOptions says, parsed.
type Options struct {
	Output, Dir string
	Force, Keep bool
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
	unstage func()

	mu     sync.Mutex
	result Result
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
	slices.Sort(d.result.Warnings)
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
	if d.options.Tensors != nil {
		return d.writeTensors()
	}
	return d.writeTree()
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
	return d.out.Commit()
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
	if noMatch || errors.Is(err, session.ErrMalformed) {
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
	d.out, err = output.Open(d.fetch.Context(), final, strings.Join(content, "\x00"), isDir, o.Force)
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
	job := d.fetch.Job
	if d.options.Keep {
		if err := job.Write(p.CID, p.Block); err != nil {
			return err
		}
	}
	return job.Refer(p.CID, p.Block, blockstore.Ref{Path: d.out.Final(path), Offset: offset, Skip: p.Skip, Length: len(p.Data)})
}

func (d *download) warn(format string, args ...any) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.result.Warnings) < maxWarnings {
		d.result.Warnings = append(d.result.Warnings, fmt.Sprintf(format, args...))
	}
}
