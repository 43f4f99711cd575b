package dag

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/ipld/go-ipld-prime"
	"github.com/ipld/go-ipld-prime/codec/dagcbor"
	"github.com/ipld/go-ipld-prime/codec/dagjson"
	"github.com/ipld/go-ipld-prime/traversal"
	"github.com/multiformats/go-multihash"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func sum(t testing.TB, codec, hash uint64, data []byte) cid.Cid {
	c, err := cid.V1Builder{Codec: codec, MhType: hash}.Sum(data)
	must(t, err)
	return c
}

func TestVerifiesAndInlinesUnderEveryTrustedHash(t *testing.T) {
	data := []byte("weights")
	for _, hash := range []uint64{multihash.SHA2_256, multihash.SHA2_512, multihash.BLAKE3, multihash.BLAKE2B_MIN + 31, multihash.IDENTITY} {
		c := sum(t, cid.DagJSON, hash, data) // a codec of two bytes
		if Check(c) != nil || !Verify(c, data) || Verify(c, data[1:]) || Multihash(c) != string(c.Hash()) {
			t.Errorf("hash 0x%x does not verify as it should", hash)
		}
		if got, ok := Inline(c); ok != (hash == multihash.IDENTITY) || ok && !bytes.Equal(got, data) {
			t.Errorf("hash 0x%x: inline %q, %v", hash, got, ok)
		}
		if got, ok := Inline(sum(t, cid.Raw, hash, nil)); !ok || len(got) > 0 {
			t.Errorf("hash 0x%x: the empty block is %q, %v", hash, got, ok)
		}
	}
	v0 := cid.NewCidV0(sum(t, cid.Raw, multihash.SHA2_256, data).Hash())
	if allocs := testing.AllocsPerRun(10, func() { Verify(v0, data) }); allocs > 0 || !Verify(v0, data) {
		t.Errorf("a CIDv0 takes %v allocations, or fails", allocs)
	}
}

func TestRefusesWeakHashes(t *testing.T) {
	data := make([]byte, 200)
	short, err := multihash.Sum(data, multihash.SHA2_256, 4)
	must(t, err)
	for want, c := range map[string]cid.Cid{
		"md5":       sum(t, cid.Raw, multihash.MD5, data),
		"too small": cid.NewCidV1(cid.Raw, short),
		"too large": sum(t, cid.Raw, multihash.IDENTITY, data),
		"empty":     cid.Undef,
	} {
		_, inline := Inline(c)
		if err := Check(c); err == nil || !strings.Contains(err.Error(), want) || Verify(c, data) || inline {
			t.Errorf("%s: %v", want, err)
		}
	}
}

// document is a value with links in odd places, as dag-json and as dag-cbor.
func document(t testing.TB) (json, cbor []byte, links []cid.Cid) {
	a, b := sum(t, cid.Raw, multihash.SHA2_256, []byte("a")), sum(t, cid.DagCBOR, multihash.BLAKE3, nil)
	json = fmt.Appendf(nil, `{"a":[1,-2.5,null,true,{"/":%q},[[{"/":%q}]]],"b":{"/":{"bytes":"2CpF"}},"c":["/",%q],"d":{"/":%q},"e":70000}`, a, b, b, a)
	node, err := ipld.Decode(json, dagjson.Decode)
	must(t, err)
	cbor, err = ipld.Encode(node, dagcbor.Encode)
	must(t, err)
	found, err := traversal.SelectLinks(node)
	must(t, err)
	for _, l := range found {
		links = append(links, cid.MustParse(l.String()))
	}
	return json, cbor, links
}

func TestFindsTheLinksThatIPLDDoes(t *testing.T) {
	json, cbor, want := document(t)
	for codec, data := range map[uint64][]byte{cid.DagJSON: json, cid.DagCBOR: cbor} {
		c := sum(t, codec, multihash.SHA2_256, data)
		links, err := Links(c, data)
		must(t, err)
		if len(want) != 3 || !slices.EqualFunc(links, want, func(l Link, c cid.Cid) bool { return l.CID == c }) {
			t.Errorf("codec 0x%x: got %v, want %v", codec, links, want)
		}
		for n := range data {
			if _, err := Links(c, data[:n]); err == nil {
				t.Errorf("codec 0x%x: took the first %d bytes", codec, n)
			}
		}
	}
}

func TestLinksStaysWithinItsLimits(t *testing.T) {
	const tiny = "\x01\x55\x00\x00" // the shortest CID
	for want, c := range map[string]struct {
		codec uint64
		data  string
	}{
		"codec 0x78":      {cid.GitRaw, ""},
		"the limit is":    {cid.Raw, strings.Repeat("x", MaxBlockSize+1)},
		"more than 65536": {cid.DagProtobuf, strings.Repeat("\x12\x06\x0a\x04"+tiny, MaxLinks+1)},
		"65536 links":     {cid.DagCBOR, "\x9a\x00\x01\x00\x01" + strings.Repeat("\xd8\x2a\x45\x00"+tiny, MaxLinks+1)},
		"unexpected EOF":  {cid.DagCBOR, "\xbb\x80\x00\x00\x00\x00\x00\x00\x00"},
		"EOF":             {cid.DagCBOR, strings.Repeat("\x81", 1<<20)},
		"not JSON":        {cid.DagJSON, strings.Repeat("[", 1<<20)},
		"a link is long":  {cid.DagJSON, `{"/":"z` + strings.Repeat("2", 1<<20) + `"}`},
	} {
		if _, err := Links(sum(t, c.codec, multihash.SHA2_256, nil), []byte(c.data)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func FuzzLinks(f *testing.F) {
	json, cbor, _ := document(f)
	f.Add(json)
	f.Add(cbor)
	asJSON, asCBOR := sum(f, cid.DagJSON, multihash.SHA2_256, nil), sum(f, cid.DagCBOR, multihash.SHA2_256, nil)
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = Links(asJSON, data)
		links, err := Links(asCBOR, data)
		if node, theirErr := ipld.Decode(data, dagcbor.Decode); err == nil && theirErr == nil {
			if want, _ := traversal.SelectLinks(node); len(want) != len(links) {
				t.Fatalf("got %v, want %v", links, want)
			}
		}
	})
}
