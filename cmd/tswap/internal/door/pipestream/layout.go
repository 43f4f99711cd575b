// Package pipestream is the PipeStream door: the server that stores, indexes and pins
// what arrives, and the client that push uses. The protocol itself is the imported
// stream/pipestream.
//
// In PipeStream's words, a sender dehydrates a document into a tree of entities, and
// the receiver rehydrates it. Both ends turn that tree into UnixFS by the rules in
// layout.go, so the sender knows which CID to expect. No payload is stored before it
// is verified, and no document is pinned before it is indexed. docs/reference/pipestream.md
// states the rules.
package pipestream

import (
	"fmt"
	"net/url"
	"strings"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/content/unixfs"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/stream/pipestream"
)

// The metadata keys and content types that the door acts on.
const (
	keyProfile = "tswap.profile" // of a root
	keyName    = "tswap.name"    // of a root: the name for its pin
	keyPath    = "tswap.path"    // of a folder's child
	keyTensor  = "tswap.tensor"
	keyDType   = "tswap.dtype"

	typeFolder = "inode/directory"
	// typeLeaf is a chunk that the sender has already wrapped in a UnixFS node, as the
	// unixfs-v0-2015 profile needs. Its checksum is then still its CID's digest.
	typeLeaf = "application/vnd.ipld.dag-pb"
)

const (
	// maxRaw is the largest payload that is stored as one block.
	maxRaw = 1 << 20
	// maxPathDepth is how deep a path may be. It is the same as in model.Import.
	maxPathDepth = 129
)

func paramsOf(p model.Profile) unixfs.Params {
	if p == model.UnixFSV0 {
		return unixfs.V0
	}
	return unixfs.V1
}

func multihashOf(checksum []byte) []byte {
	return append([]byte{multihash.SHA2_256, byte(len(checksum))}, checksum...)
}

func rawCID(checksum []byte) cid.Cid { return cid.NewCidV1(cid.Raw, multihashOf(checksum)) }

// checksumOf returns the digest in a CID, which must use SHA-256.
func checksumOf(c cid.Cid) []byte { return []byte(dag.Multihash(c)[2:]) }

func invalid(format string, args ...any) error {
	return &pipestream.Error{Code: pipestream.EntityInvalid, Message: fmt.Sprintf(format, args...)}
}

// concatenate makes one file of parts. It is how chunks make a span, and spans a
// file.
func concatenate(p unixfs.Params, parts []unixfs.Link, put unixfs.Put) (unixfs.Link, error) {
	file := p.NewFile(put)
	for i, part := range parts {
		if err := file.Add(part, i == len(parts)-1); err != nil {
			return unixfs.Link{}, err
		}
	}
	return file.Root()
}

// escapePath turns any path into valid UTF-8, which a protobuf string must be.
func escapePath(path string) string {
	names := strings.Split(path, "/")
	for i, name := range names {
		names[i] = url.PathEscape(name)
	}
	return strings.Join(names, "/")
}

// tree is a folder that is being put together from paths.
type tree struct {
	leaves  map[string]unixfs.Link
	folders map[string]*tree
}

func newTree() *tree { return &tree{map[string]unixfs.Link{}, map[string]*tree{}} }

// add places l at a path that escapePath has escaped, and makes the folders above it.
func (t *tree) add(path string, l unixfs.Link) error {
	if strings.Count(path, "/") >= maxPathDepth {
		return invalid("a path is more than %d folders deep", maxPathDepth)
	}
	for rest, more := path, true; more; {
		var escaped string
		escaped, rest, more = strings.Cut(rest, "/")
		name, err := url.PathUnescape(escaped)
		if err != nil || name == "" || name == "." || name == ".." || len(name) > dag.MaxNameLen || strings.ContainsAny(name, "/\x00") {
			return invalid("%.200q is not a path within a folder", path)
		}
		if _, taken := t.leaves[name]; taken || !more && t.folders[name] != nil {
			return invalid("two entities have a claim on the path %.200q", path)
		}
		if !more {
			t.leaves[name] = l
		} else if t.folders[name] == nil {
			t.folders[name] = newTree()
		}
		t = t.folders[name]
	}
	return nil
}

// build puts the blocks of the folder and of those within it, and returns its link.
func (t *tree) build(p unixfs.Params, put unixfs.Put) (unixfs.Link, error) {
	var entries []unixfs.Entry
	for name, l := range t.leaves {
		entries = append(entries, unixfs.Entry{Name: name, Link: l})
	}
	for name, folder := range t.folders {
		l, err := folder.build(p, put)
		if err != nil {
			return l, err
		}
		entries = append(entries, unixfs.Entry{Name: name, Link: l})
	}
	return p.Folder(entries, put)
}
