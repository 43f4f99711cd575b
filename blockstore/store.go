// Package blockstore keeps blocks, in Badger or in place in the user's files,
// and the pins that say which of them matter.
//
// Its promise: after a crash at any point the store opens, and holds all that a
// successful Sync or Pin covered. Every read is checked against a CRC-32C taken
// when the block was written; a copy that fails is dropped, never returned. The
// store never writes to or removes a user's file.
//
// Blocks are keyed by multihash, so CIDs that differ only in version or codec
// name the same block. docs/reference/storage.md describes the format.
package blockstore

import (
	"bytes"
	"errors"
	"fmt"
	"hash/maphash"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/gofrs/flock"
	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore/internal/kv"
	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/system/disk"
)

// Errors to match with errors.Is.
var (
	// ErrNotFound means that the store has no good copy of a block, or no such key.
	ErrNotFound = errors.New("not in the store")
	// ErrCorrupt means that something stored failed its check.
	ErrCorrupt = kv.ErrCorrupt
	// ErrFull means that the disk is full, or too nearly so. Nothing is lost, and
	// writes go on once room is made.
	ErrFull = kv.ErrFull
	// ErrClosed means that Close has been called.
	ErrClosed = kv.ErrClosed
	// ErrNotPinned means that Unpin found no such pin.
	ErrNotPinned = errors.New("not pinned")
	// ErrLocked means that the store is open elsewhere.
	ErrLocked = errors.New("the store is in use by another process")
	// ErrNewerFormat means that a later release wrote the store.
	ErrNewerFormat = errors.New("the store is in a newer format")
)

const (
	formatVersion = 1

	versionFile = "VERSION"
	lockFile    = "LOCK"
	badgerDir   = "badger"
)

// The first byte of a key says what it holds. A block's keys end in one more
// byte, so that they lie side by side.
const (
	blockPrefix   = 'b'
	checkedPrefix = 'c'
	metaPrefix    = 'm'
	pinPrefix     = 'p'

	dataSuffix = 'd' // the block's bytes
	refsSuffix = 'r' // where else they are
)

// Options configure a store. The zero value is ready to use.
type Options struct {
	kv kv.Options
}

// Store is an open block store. Its methods are safe for concurrent use.
type Store struct {
	db     *kv.DB
	lock   *flock.Flock
	seed   maphash.Seed
	stages stages
	jobs   jobs

	releases atomic.Uint64
	onWrite  atomic.Pointer[func(cid.Cid)]

	// A stripe is held to change a block's keys after reading them.
	stripes    [64]sync.Mutex
	pinning    sync.Mutex
	collecting sync.Mutex
}

// Open opens the store in dir, or creates one there. It fails with ErrLocked if
// the store is open already, and with ErrNewerFormat, having touched nothing,
// if it cannot read it. It also fails in a program that was built with another version
// of Badger than tswap's go.mod names.
func Open(dir string, o Options) (*Store, error) {
	if err := kv.CheckBadger(); err != nil {
		return nil, err
	}
	exists, err := checkVersion(dir)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, kv.Explain(err)
	}
	s := &Store{lock: flock.New(filepath.Join(dir, lockFile)), seed: maphash.MakeSeed()}
	if locked, err := s.lock.TryLock(); err != nil {
		return nil, fmt.Errorf("lock %s: %w", dir, kv.Explain(err))
	} else if !locked {
		return nil, fmt.Errorf("%s: %w", dir, ErrLocked)
	}
	if !exists {
		err = create(dir)
	}
	if err == nil {
		s.db, err = kv.Open(filepath.Join(dir, badgerDir), o.kv)
	}
	if err != nil {
		return nil, errors.Join(kv.Explain(err), s.lock.Close())
	}
	return s, nil
}

func checkVersion(dir string) (exists bool, err error) {
	path := filepath.Join(dir, versionFile)
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		if entries, _ := os.ReadDir(filepath.Join(dir, badgerDir)); len(entries) == 0 {
			return false, nil
		}
		text, err = os.ReadFile(path) // another process may just have created the store
	}
	if err != nil {
		return false, fmt.Errorf("read the store's format version: %w", err)
	}
	version, err := strconv.Atoi(string(bytes.TrimSpace(text)))
	if err != nil || version < 1 {
		return false, fmt.Errorf("%s does not hold a format version: %w", path, ErrCorrupt)
	}
	if version > formatVersion {
		return false, fmt.Errorf("%s: %w (version %d; this release reads up to %d): upgrade tswap",
			dir, ErrNewerFormat, version, formatVersion)
	}
	return true, nil
}

func create(dir string) error {
	if exists, err := checkVersion(dir); exists || err != nil { // again, now under the lock
		return err
	}
	if err := os.MkdirAll(filepath.Join(dir, badgerDir), 0o700); err != nil {
		return err
	}
	if err := disk.WriteFile(filepath.Join(dir, versionFile), fmt.Appendln(nil, formatVersion), 0o600); err != nil {
		return err
	}
	if err := disk.SyncDir(filepath.Join(dir, "..")); !errors.Is(err, fs.ErrPermission) {
		return err
	}
	return nil
}

// OnWrite has the store call f after each block that is written or referred to, as soon as
// a read can find it. f must be quick and safe for concurrent use. It replaces any earlier
// one: a node's store has one already, by which the node serves the peers that are waiting.
func (s *Store) OnWrite(f func(cid.Cid)) { s.onWrite.Store(&f) }

// wrote calls the function that OnWrite was given. The caller holds no lock.
func (s *Store) wrote(c cid.Cid) {
	if f := s.onWrite.Load(); f != nil && *f != nil {
		(*f)(c)
	}
}

// Sync makes every earlier write durable. It does not sync the files that
// references point into. Once the disk has failed a sync, every later write and
// Sync fails until the store is opened again.
func (s *Store) Sync() error { return s.db.Sync() }

// Close syncs and closes the store. Closing it again does nothing.
func (s *Store) Close() error {
	return errors.Join(s.db.Close(), s.lock.Close())
}

func blockKey(c cid.Cid, suffix byte) []byte {
	hash := dag.Multihash(c)
	return append(append(append(make([]byte, 0, len(hash)+2), blockPrefix), hash...), suffix)
}

// splitBlockKey returns the multihash in a block's key, and its suffix.
func splitBlockKey(key []byte) (hash []byte, suffix byte) {
	if len(key) < 2 {
		return nil, 0
	}
	return key[1 : len(key)-1], key[len(key)-1]
}

// id stands for a block in sets, where mistaking one for another only keeps
// garbage a while longer.
type id uint64

func (s *Store) idOf(c cid.Cid) id { return id(maphash.String(s.seed, dag.Multihash(c))) }

func (s *Store) stripe(c cid.Cid) *sync.Mutex {
	return &s.stripes[s.idOf(c)%id(len(s.stripes))]
}
