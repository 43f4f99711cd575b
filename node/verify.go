package node

import (
	"context"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/node/internal/check"
	"github.com/tensorswap/tswap/node/internal/failure"
)

// VerifyOptions adjusts Verify.
type VerifyOptions struct {
	// FetchOptions applies to a repair, and its Progress to all of Verify.
	FetchOptions
	// Repair fetches what is damaged or missing into the repo. It never writes to
	// a file that is held in place.
	Repair bool `json:"repair,omitempty"`
}

// Verified is what Verify found.
type Verified struct {
	// Whole is set if nothing is damaged or missing, or nothing is any longer.
	Whole bool `json:"whole"`
	// Roots counts the pins or refs that were verified, and Blocks and Bytes what
	// was hashed under them.
	Roots  int   `json:"roots"`
	Blocks int64 `json:"blocks"`
	Bytes  int64 `json:"bytes"`
	// BadBlocks counts those that were damaged or missing, and RepairedBlocks those
	// of them that are now whole. What lies beneath a block that is still bad is
	// unknown, and is not counted.
	BadBlocks      int `json:"bad_blocks"`
	RepairedBlocks int `json:"repaired_blocks"`
	// WireBytes is what the repair fetched.
	WireBytes int64    `json:"wire_bytes"`
	Damage    []Damage `json:"damage"`
	// Warnings says why a repair failed, and whether Damage was cut short.
	Warnings []string `json:"warnings,omitempty"`
}

// Damage is a run of a file's bytes that is damaged or missing, or else one block
// that is no part of a file.
type Damage struct {
	// Root is the CID that was verified, and Name its pin's name.
	Root string `json:"root"`
	Name string `json:"name,omitempty"`
	// File is the path below Root of the file or folder, and empty for Root itself.
	File string `json:"file"`
	// Offset and Size are in bytes of the file. Size is 0 where the file's first
	// block is lost, and all of it is in doubt.
	Offset int64 `json:"offset"`
	Size   int64 `json:"size"`
	// Tensors names those that have bytes in the run, if the header can be read.
	Tensors []string `json:"tensors,omitempty"`
	// Block is the first bad block of the run.
	Block    string `json:"block"`
	Problem  string `json:"problem"`
	Repaired bool   `json:"repaired"`
}

// Verify hashes every block under ref, which may also be a pin's name, or under
// all pins if ref is empty. Damage is its result, not an error.
func (n *Node) Verify(ctx context.Context, ref string, o VerifyOptions) (Verified, error) {
	if _, err := address.Peers(o.From); err != nil {
		return Verified{}, failure.Invalid("%v", err)
	}
	ctx, leave, err := n.calls.Enter(ctx)
	if err != nil {
		return Verified{}, err
	}
	defer leave()
	roots, err := n.rootsToVerify(ctx, ref)
	if err != nil {
		return Verified{}, err
	}
	options := check.Options{Repair: o.Repair, Fetch: o.reading("repair"), Progress: reportTo(o.Progress)}
	options.Fetch.Progress = nil
	r, err := n.checker.Verify(ctx, roots, options)
	if err != nil {
		return Verified{}, err
	}
	return Verified{
		Whole: r.BadBlocks == r.RepairedBlocks, Roots: len(roots), Blocks: r.Blocks, Bytes: r.Bytes,
		BadBlocks: r.BadBlocks, RepairedBlocks: r.RepairedBlocks, WireBytes: r.WireBytes,
		Damage: convert(r.Damage, func(d check.Damage) Damage { return Damage(d) }), Warnings: r.Warnings,
	}, nil
}

func (n *Node) rootsToVerify(ctx context.Context, ref string) ([]blockstore.Pin, error) {
	if ref == "" {
		return n.store.Pins()
	}
	resolved, _, err := n.names.ResolveOrPin(ctx, ref)
	if err != nil {
		return nil, err
	}
	root, err := n.checker.Root(ctx, resolved)
	return []blockstore.Pin{root}, err
}
