// Package pipedoor joins PipeStream to a node: the stages that store and index what
// arrives, and the dehydration of a folder that `tswap push` sends.
//
// Both ends turn a document into UnixFS by the rules in this file, so the sender
// knows which CID to expect. docs/pipestream.md states them.
package pipedoor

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

// The metadata and content types that mean something here.
const (
	keyProfile = "tswap.profile" // of a root
	keyName    = "tswap.name"    // of a root: its pin's
	keyPath    = "tswap.path"    // of a folder's child
	keyTensor  = "tswap.tensor"
	keyDType   = "tswap.dtype"

	typeFolder = "inode/directory"
	// typeLeaf is a chunk that the profile has wrapped already, so that its checksum
	// is still its CID's digest.
	typeLeaf = "application/vnd.ipld.dag-pb"
)

const (
	// maxRaw is the largest payload that is stored as one block.
	maxRaw = 1 << 20
	// maxPathDepth is what model.Import allows.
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

// checksumOf takes a CID of SHA-256.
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

// escapePath makes any file's name fit for a protobuf string.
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

// add takes a path from escapePath.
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
