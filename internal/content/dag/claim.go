package dag

import (
	"fmt"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"github.com/tensorswap/tswap/internal/content/digest"
)

// Claim is a block, with what its sender says of it: its CID, or where that is
// undefined, the Prefix by which to compute one.
type Claim struct {
	Block  []byte
	CID    cid.Cid
	Prefix cid.Prefix

	// Settle sets one of these. A claim that already has an Err is passed over.
	Multihash string
	Err       error
}

// Settle hashes each claim's block. It accepts what Verify and Check do, and is faster
// than they are for two blocks or more.
func Settle(claims []Claim) {
	// Claims that use SHA-256 are hashed together.
	together := make([]*Claim, 0, len(claims))
	blocks := make([][]byte, 0, len(claims))
	for i := range claims {
		switch c := &claims[i]; {
		case c.Err != nil:
		case c.isSHA256():
			together = append(together, c)
			blocks = append(blocks, c.Block)
		default:
			c.settleAlone()
		}
	}
	for i, sum := range digest.Append(make([]digest.Sum, 0, len(blocks)), blocks...) {
		if c := together[i]; !c.CID.Defined() {
			c.Multihash = sha256Prefix + string(sum[:])
		} else {
			claimed, _ := sha256Digest(c.CID)
			c.setResult(claimed == string(sum[:]))
		}
	}
}

func (c *Claim) isSHA256() bool {
	if c.CID.Defined() {
		_, ok := sha256Digest(c.CID)
		return ok
	}
	return c.Prefix.Version <= 1 && c.Prefix.MhType == multihash.SHA2_256 && c.Prefix.MhLength == len(digest.Sum{})
}

func (c *Claim) settleAlone() {
	if c.CID.Defined() {
		c.setResult(Verify(c.CID, c.Block))
		return
	}
	computed, err := c.Prefix.Sum(c.Block)
	if err == nil {
		err = Check(computed)
	}
	c.Err = err
	if err == nil {
		c.Multihash = Multihash(computed)
	}
}

// setResult records whether the block matched the CID that was claimed.
func (c *Claim) setResult(matches bool) {
	if matches {
		c.Multihash = Multihash(c.CID)
	} else {
		c.Err = fmt.Errorf("the bytes do not hash to %s", c.CID)
	}
}
