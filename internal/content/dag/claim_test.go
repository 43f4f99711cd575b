package dag

import (
	"bytes"
	"errors"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"
)

func TestSettleJudgesEachClaimAsItWouldAlone(t *testing.T) {
	earlier := errors.New("it could not be decoded")
	var claims []Claim
	var want []string // the multihash, or nothing for a refusal
	for i, size := range []int{0, 100, 4096, 4096, 1 << 20, 300} {
		block := bytes.Repeat([]byte{byte(i)}, size)
		for _, hash := range []uint64{multihash.SHA2_256, multihash.BLAKE3, multihash.MD5} {
			c := sum(t, cid.Raw, hash, block)
			key := Multihash(c)
			if hash == multihash.MD5 {
				key = ""
			}
			claims = append(claims, Claim{Block: block, CID: c}, Claim{Block: block, Prefix: c.Prefix()},
				Claim{Block: append(bytes.Clone(block), 1), CID: c}, Claim{Block: block, CID: c, Err: earlier})
			want = append(want, key, key, "", "")
		}
		for _, p := range []cid.Prefix{{Version: 2, MhType: multihash.SHA2_256, MhLength: 32}, {Version: 1, MhType: multihash.SHA2_256, MhLength: 4}} {
			claims, want = append(claims, Claim{Block: block, Prefix: p}), append(want, "")
		}
	}
	Settle(claims)
	for i, c := range claims {
		if c.Multihash != want[i] || (c.Err == nil) == (want[i] == "") {
			t.Errorf("claim %d, of %d bytes: got %x and %v, want %x", i, len(c.Block), c.Multihash, c.Err, want[i])
		}
	}
}
