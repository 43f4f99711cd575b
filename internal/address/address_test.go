package address

import (
	"slices"
	"strings"
	"testing"
)

const (
	v1 = "bafybeigdyrzt5sfp7udm7hu76uh7y26nf3efuylqabf3oclgtqy55fbzdi"
	v0 = "QmbWqxBEKC3P8tqsKc98xmWNzrzDtRLMiMPL8wBuTGsMnR"
	id = "12D3KooWE5fWRpgyqmNrgjD4tLJ2Hpty4U4hXvhqUBHiZaTt5hXV"
)

var refs = map[string]string{
	v1:                                 v1,
	" \t" + v0 + "/a b/\r\n":           v0 + "/a b",
	"\ufeff\u00a0" + v1 + "\u200b":     v1,
	"/ipfs/" + v1 + "//a/./100%25":     v1 + "/a/100%25",
	"ipfs://" + v0 + "/a%20b?x=1#frag": v0 + "/a b",
	strings.ToUpper(v1):                v1,
	"https://gateway.example/ipfs/" + v0 + "/d/f.bin?download=true": v0 + "/d/f.bin",
	"http://" + v1 + ".ipfs.localhost:8080/ipfs/f":                  v1 + "/ipfs/f",
	"https://gateway.ipfs.example/ipfs/" + v1:                       v1,
}

func TestEverySpellingOfARefIsRead(t *testing.T) {
	for text, want := range refs {
		if ref, err := ParseRef(text); err != nil || ref.String() != want {
			t.Errorf("%q: %v, %v; want %s", text, ref, err, want)
		}
	}
	for _, text := range []string{"", "/ipfs/", "bafy", v1[:30], v1 + "/../x", "ipfs://" + v1 + "/a%2Fb", "ipfs://" + v1 + "/%2e%2e", "https://example.org/model", "ftp://" + v1} {
		if ref, err := ParseRef(text); err == nil {
			t.Errorf("%q was read as %v", text, ref)
		}
	}
}

func FuzzParseRef(f *testing.F) {
	for text := range refs {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		ref, err := ParseRef(text)
		unsafe := func(name string) bool { return name == "" || name == ".." || strings.Contains(name, "/") }
		if err == nil && (!ref.Root.Defined() || slices.ContainsFunc(ref.Path, unsafe)) {
			t.Errorf("%q gave %+v", text, ref)
		}
	})
}

func TestAPeersAddressesAreGathered(t *testing.T) {
	local, far := "/ip4/127.0.0.1/tcp/1/p2p/"+id, "/dns4/example.org/udp/1/quic-v1/p2p/"+id
	peers, err := Peers([]string{" " + local + ", " + far + "\n", local})
	if err != nil || len(peers) != 1 || len(peers[0].Addrs) != 3 {
		t.Errorf("%v, %v", peers, err)
	}
	if !AllLoopback([]string{local}) || AllLoopback([]string{local, far}) {
		t.Error("AllLoopback is wrong")
	}
}
