// Package dag checks and decodes blocks that came from strangers.
//
// It does no I/O. Every decoder allocates in proportion to the bytes it was
// given, never to a size that they claim, and is bounded by the limits below.
package dag

import (
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/ipfs/boxo/verifcid"
	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"
)

const (
	// MaxBlockSize admits kubo's largest chunk, 2 MiB, inside a dag-pb wrapper.
	MaxBlockSize = 2<<20 + 256
	// MaxDepth is how many links a walker follows down from the root of a
	// UnixFS tree, counting folders, shards and the levels inside a file.
	MaxDepth = 256
	// MaxLinks is the most links in one block. It is more than the largest
	// block can hold of SHA-256 CIDs.
	MaxLinks = 1 << 16
	// MaxNameLen is the longest name of a folder's entry, in bytes. Common file
	// systems stop at 255 characters, which is at most 1,020 bytes of UTF-8.
	MaxNameLen = 1024
)

// sha256Prefix starts the multihash of a whole SHA-256 digest.
const sha256Prefix = "\x12\x20"

var emptySHA256 = sha256.Sum256(nil)

// Check refuses a CID whose hash cannot be trusted to identify a block.
func Check(c cid.Cid) error {
	if !c.Defined() {
		return errors.New("the CID is empty")
	}
	err := verifcid.ValidateCid(verifcid.DefaultAllowlist, c)
	if errors.Is(err, verifcid.ErrPossiblyInsecureHashFunction) {
		code := c.Prefix().MhType
		name, ok := multihash.Codes[code]
		if !ok {
			name = fmt.Sprintf("0x%x", code)
		}
		return fmt.Errorf("refusing a CID hashed with %s: %w", name, err)
	}
	if err != nil {
		return fmt.Errorf("refusing a CID: %w", err)
	}
	return nil
}

// Multihash returns the bytes of c's multihash without allocating.
func Multihash(c cid.Cid) string {
	s := c.KeyString()
	if len(s) == 34 && s[:2] == sha256Prefix {
		return s
	}
	return skipVarint(skipVarint(s))
}

func skipVarint(s string) string {
	for i := range len(s) {
		if s[i] < 0x80 {
			return s[i+1:]
		}
	}
	return ""
}

func sha256Digest(c cid.Cid) (string, bool) {
	h := Multihash(c)
	if len(h) != 34 || h[:2] != sha256Prefix {
		return "", false
	}
	return h[2:], true
}

// Verify reports whether data is the block that c names. It is false for every
// CID that Check refuses.
func Verify(c cid.Cid, data []byte) bool {
	if digest, ok := sha256Digest(c); ok {
		sum := sha256.Sum256(data)
		return string(sum[:]) == digest
	}
	if Check(c) != nil {
		return false
	}
	got, err := c.Prefix().Sum(data)
	return err == nil && got.Equals(c)
}

// Inline returns the block that c itself determines: the content of an identity
// CID, or the zero-length block. Kubo never sends either.
func Inline(c cid.Cid) ([]byte, bool) {
	if digest, ok := sha256Digest(c); ok {
		if digest == string(emptySHA256[:]) {
			return []byte{}, true
		}
		return nil, false
	}
	if Check(c) != nil {
		return nil, false
	}
	if h := Multihash(c); h[0] == multihash.IDENTITY {
		return []byte(skipVarint(h[1:])), true
	}
	if Verify(c, nil) {
		return []byte{}, true
	}
	return nil, false
}

func checkSize(c cid.Cid, data []byte) error {
	if !c.Defined() {
		return errors.New("the CID is empty")
	}
	if len(data) > MaxBlockSize {
		return fmt.Errorf("block %s has %d bytes; the limit is %d", c, len(data), MaxBlockSize)
	}
	return nil
}
