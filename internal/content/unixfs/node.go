// Package unixfs turns spans of bytes into UnixFS blocks.
//
// It knows nothing of files or of model formats, and does no I/O. It encodes
// dag-pb itself because every byte here decides a CID, and must not move with a
// library's defaults.
package unixfs

import (
	"crypto/sha256"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/tensorswap/tswap/internal/content/digest"
)

// Params is a way to lay bytes out as a DAG.
type Params struct {
	ChunkSize int64
	maxLinks  int
	// legacy means CIDv0, dag-pb leaves, and a folder's size estimated from its
	// names and CIDs alone.
	legacy bool
}

// Kubo's profiles unixfs-v1-2025 and unixfs-v0-2015.
var (
	V1 = Params{ChunkSize: 1 << 20, maxLinks: 1024}
	V0 = Params{ChunkSize: 256 << 10, maxLinks: 174, legacy: true}
)

// Link is what a parent records of a subtree.
type Link struct {
	CID   cid.Cid
	Size  int64  // the file bytes under it
	Tsize uint64 // the bytes of all its blocks, repeats included
}

// Put receives a finished block. It must not keep data.
type Put func(c cid.Cid, data []byte) error

// Field numbers of dag-pb and of UnixFS's Data message, and the latter's types.
const (
	pbData  = 1
	pbLinks = 2

	linkHash  = 1
	linkName  = 2
	linkTsize = 3

	fsType       = 1
	fsData       = 2
	fsFileSize   = 3
	fsBlockSizes = 4
	fsHashType   = 5
	fsFanout     = 6

	typeDir   = 1
	typeFile  = 2
	typeShard = 5
)

func (p Params) cid(codec uint64, sum digest.Sum) cid.Cid {
	hash := append([]byte{multihash.SHA2_256, sha256.Size}, sum[:]...)
	if p.legacy {
		return cid.NewCidV0(hash)
	}
	return cid.NewCidV1(codec, hash)
}

// node is a dag-pb block under construction: links first, then data.
type node struct {
	block []byte
	below uint64 // the sum of the links' Tsize
}

func (n *node) link(name string, l Link) {
	var room [128]byte
	b := appendString(room[:0], linkHash, l.CID.KeyString())
	b = appendString(b, linkName, name)
	b = appendVarint(b, linkTsize, l.Tsize)
	n.block = appendBytes(n.block, pbLinks, b)
	n.below += l.Tsize
}

func (n *node) data(b []byte) { n.block = appendBytes(n.block, pbData, b) }

func (p Params) store(n node, size int64, put Put) (Link, error) {
	l := Link{p.cid(cid.DagProtobuf, sha256.Sum256(n.block)), size, n.below + uint64(len(n.block))}
	return l, put(l.CID, n.block)
}

func appendVarint(b []byte, field protowire.Number, v uint64) []byte {
	return protowire.AppendVarint(protowire.AppendTag(b, field, protowire.VarintType), v)
}

func appendLength(b []byte, field protowire.Number, n int) []byte {
	return protowire.AppendVarint(protowire.AppendTag(b, field, protowire.BytesType), uint64(n))
}

func appendBytes(b []byte, field protowire.Number, v []byte) []byte {
	return append(appendLength(b, field, len(v)), v...)
}

func appendString(b []byte, field protowire.Number, v string) []byte {
	return append(appendLength(b, field, len(v)), v...)
}
