package kv

import (
	"encoding/binary"
	"fmt"

	"github.com/dgraph-io/badger/v4"

	"github.com/tensorswap/tswap/internal/system/crc"
)

const sumSize = 4

// Info is what is known of a value without reading it.
type Info struct {
	Size int
	Flag byte   // the caller's own
	Log  uint32 // the value log that holds it; zero if it is in the index or not yet committed
}

// Change sets Key to Value, or deletes it.
type Change struct {
	Key    []byte
	Value  []byte
	Flag   byte
	Delete bool
}

// entry is a change as Badger will hold it.
type entry struct {
	key       []byte
	sealed    []byte // the value, then its checksum; nil deletes the key
	flag      byte
	replaces  *entry // an earlier pending entry for the key; guarded by queue.mu
	cancelled bool   // guarded by DB.committing
}

func (c Change) check() error {
	if len(c.Key) == 0 || len(c.Key) > MaxKey || len(c.Value) > MaxValue {
		return fmt.Errorf("a key of %d bytes with a value of %d is past the limits of %d and %d",
			len(c.Key), len(c.Value), MaxKey, MaxValue)
	}
	return nil
}

// checksum covers the key too, so that no value passes for another's.
func checksum(key, value []byte) uint32 {
	return crc.Update(crc.Update(0, key), value)
}

// seal copies c to the end of buf.
func (c Change) seal(buf []byte) (*entry, []byte) {
	start := len(buf)
	buf = append(buf, c.Key...)
	e := &entry{key: buf[start:len(buf):len(buf)], flag: c.Flag}
	if !c.Delete {
		start = len(buf)
		buf = append(buf, c.Value...)
		buf = binary.LittleEndian.AppendUint32(buf, checksum(c.Key, c.Value))
		e.sealed = buf[start:]
	}
	return e, buf
}

func isLogged(valueSize int) bool { return valueSize+sumSize >= logThreshold }

// entryOverhead bounds Badger's framing of an entry in a log: a header of 22
// bytes, a version and a checksum. An entry in the index may add a pointer.
const (
	entryOverhead = 22 + 8 + 4
	pointerSize   = 12
)

// cost bounds the bytes that an entry adds to the value log and to the index.
func cost(keySize, valueSize int) (log, index int64) {
	framed := int64(keySize + entryOverhead)
	if isLogged(valueSize) {
		return framed + int64(valueSize+sumSize), framed + pointerSize
	}
	return 0, framed + int64(valueSize+sumSize)
}

// Badger does not say where a value lies, or exactly how long it is. Both ride
// in the entry's expiry time, whose top bit keeps it from ever coming.
func tag(log uint32, size int) uint64 { return 1<<63 | uint64(log)<<32 | uint64(size) }

func infoOf(item *badger.Item) Info {
	t := item.ExpiresAt()
	if t == 0 {
		return Info{Size: max(int(item.ValueSize())-sumSize, 0), Flag: item.UserMeta()}
	}
	return Info{Size: int(min(uint32(t), MaxValue)), Flag: item.UserMeta(), Log: uint32(t>>32) &^ (1 << 31)}
}
