package pipestream

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func unhex(text string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		panic(err)
	}
	return b
}

// The bytes are worked out from the draft's diagrams and schema, not from this code.
var vectors = []struct {
	hex   string
	frame frame
}{
	{"50 100000 00000001 0000 0000", statusFrame{status: Pending, entity: 1}},
	{"50 000000 ffffffff 0000 0000", statusFrame{entity: connectionLevel}},
	// 0011 0 0 101 and fifteen zeros: COMPLETE at depth 5.
	{"50 328000 01020304 abcd 0000", statusFrame{status: Complete, depth: 5, entity: 0x01020304, scope: 0xabcd}},
	{"50 140000 0000002a 0000 0000 00000028", statusFrame{status: Pending, entity: 42, cursor: 40}},
	// 1000 1 1 001: YIELDED at depth 1, with a cursor and then the extension.
	{"50 8c8000 00000007 0002 0000 00000005 02 000003 746f6b",
		statusFrame{status: Yielded, depth: 1, entity: 7, scope: 2, cursor: 5, extended: true, reason: RateLimited, token: []byte("tok")}},
	{"50 980000 00000007 0000 0000 1122334455667788 0000000000000100",
		statusFrame{status: Deferred, entity: 7, extended: true, claim: 0x1122334455667788, expiry: 256}},
	{"54 00 002a 0000000000000004 0000000000000003 0000000000000002 0000000000000001 ff" + strings.Repeat("00", 31),
		digestFrame{42, 4, 3, 2, 1, [32]byte{0xff}}},
	{"55 00 0009 00000003", barrierFrame{false, 9, 3}},
	{"55 80 0009 00000003", barrierFrame{true, 9, 3}},
	{"80 0000000d 0801 1001 1800 2003 2864 308001", capabilitiesFrame{Capabilities: Capabilities{NoLayer2: true, MaxDepth: 3, MaxEntities: 100, MaxWindow: 128}}},
	{"81 0000000f 0a026370 1002 1805 2001 2801 30e807", checkpointFrame{"cp", 2, 5, 1, 1, time.Second}},
	{"c0 00000006 320174 3a0173", note{typ: typeHello, token: []byte("t"), session: "s"}},
}

func TestFramesMatchTheDraftsDiagrams(t *testing.T) {
	for _, v := range vectors {
		if got := v.frame.appendTo(nil); !bytes.Equal(got, unhex(v.hex)) {
			t.Errorf("%+v is written as %x, not %s", v.frame, got, v.hex)
		}
		r := bytes.NewReader(unhex(v.hex))
		if got, err := readFrame(r); err != nil || !reflect.DeepEqual(got, v.frame) || r.Len() != 0 {
			t.Errorf("%s is read as %+v, %v", v.hex, got, err)
		}
	}
}

func TestReservedBitsAreIgnored(t *testing.T) {
	for text, want := range map[string]frame{
		"50 107fff 00000001 0000 ffff":          statusFrame{status: Pending, entity: 1},
		"55 7f 0009 00000003":                   barrierFrame{false, 9, 3},
		"54 ff 0001" + strings.Repeat("00", 64): digestFrame{scope: 1},
	} {
		if got, err := readFrame(bytes.NewReader(unhex(text))); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s is read as %+v, %v", text, got, err)
		}
	}
}

var headerVector = "0000004e 0802 1001 1803 2001 2a03612f62 3005 3a20" + strings.Repeat("ab", 32) +
	"4206 0a016b 120176 4a06 0802 1001 1805 520b 0804 1000 2d0000003f 3802"

func TestTheHeaderMatchesTheDraftsSchema(t *testing.T) {
	want := Header{
		ID: 2, Parent: 1, Scope: 3, Layer: SemanticLayer, ContentType: "a/b", Length: 5, Checksum: bytes.Repeat([]byte{0xab}, 32),
		Metadata: map[string]string{"k": "v"}, Chunk: &ChunkInfo{2, 1, 5},
		Policy: &Policy{Mode: Quorum, MaxRetries: -1, MinSuccess: 0.5, OnFailure: Skip},
	}
	if got, err := want.encode(); err != nil || !bytes.Equal(got, unhex(headerVector)) {
		t.Errorf("written as %x, %v", got, err)
	}
	raw, err := readHeader(bytes.NewReader(unhex(headerVector)))
	check(t, err)
	if got, err := decodeHeader(raw); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("read as %+v, %v", got, err)
	}
}

func TestTheMerkleRootPromotesAnOddNode(t *testing.T) {
	hash := func(b ...[]byte) []byte { sum := sha256.Sum256(slices.Concat(b...)); return sum[:] }
	a, b, c := hash(unhex("00000001 03")), hash(unhex("00000002 04")), hash(unhex("00000100 09"))
	got := digestOf(7, map[uint32]Status{256: Deferred, 2: Failed, 1: Complete})
	if want := (digestFrame{7, 3, 1, 1, 1, [32]byte(hash(hash(a, b), c))}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if got := digestOf(7, map[uint32]Status{1: Complete}); got.root != [32]byte(a) {
		t.Error("a lone leaf is not its own root")
	}
}

func TestIDsGoRoundTheRing(t *testing.T) {
	const last = 0xFFFFFFFC
	if nextID(last) != 1 || !isBefore(last, 1) || isBefore(1, last) || isBefore(5, 5) || !isBefore(1, 1+widestWindow) {
		t.Error("the ring's order is wrong")
	}
	c := newCursor(last - 1)
	for _, id := range []uint32{1, last, 3} {
		c.resolve(id)
	}
	if c.at != last-1 || !c.resolved(1) || c.resolved(2) {
		t.Errorf("the cursor has passed an unresolved ID: %+v", c)
	}
	c.resolve(last - 1)
	if c.at != 2 || len(c.ahead) != 1 {
		t.Errorf("the cursor is %+v", c)
	}
}

func TestTheHeapGivesTheLeastKey(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var h heap[int]
		nodes := map[int]*heapNode[int]{}
		for i, step := range rapid.SliceOfN(rapid.IntRange(0, 999), 0, 200).Draw(t, "steps") {
			switch n := nodes[step%(i+1)]; {
			case step%4 == 0 && len(nodes) > 0:
				id := h.pop()
				for _, other := range nodes {
					if other.key < nodes[id].key {
						t.Fatalf("%d came before %d", nodes[id].key, other.key)
					}
				}
				delete(nodes, id)
			case step%4 == 1 && n != nil:
				h.lower(n, n.key-step)
			default:
				nodes[i] = h.insert(step, i)
			}
		}
		for range len(nodes) {
			delete(nodes, h.pop())
		}
		if len(nodes) > 0 || h.least != nil {
			t.Fatal("the heap has lost or repeated a node")
		}
	})
}

func TestURIs(t *testing.T) {
	for text, want := range map[string]URI{
		"pipestream://processor.example.com/a1b2c3d4":                {"processor.example.com", "a1b2c3d4", nil, 0},
		"pipestream://processor.example.com:8443/a1b2c3d4/1.42/e5f6": {"processor.example.com:8443", "a1b2c3d4", []uint16{1, 42}, 0xe5f6},
		"pipestream://h/s/10":                                        {"h", "s", []uint16{}, 16},
		"pipestream://h/s/10/":                                       {"h", "s", []uint16{10}, 0},
		"pipestream://h/s/0.3#sha256=00":                             {"h", "s", []uint16{3}, 0},
	} {
		if got, err := ParseURI(text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s is %+v, %v", text, got, err)
		}
	}
	for _, text := range []string{"http://h/s", "pipestream://h", "pipestream://h/s/1/0", "pipestream://h/s/70000/1", "pipestream://h/s/1/2/3"} {
		if got, err := ParseURI(text); err == nil {
			t.Errorf("%s is %+v", text, got)
		}
	}
}

func TestKeyMaterialIsNeverPrinted(t *testing.T) {
	const secret = "hunter2"
	e := Entity{Header: Header{Storage: &StorageRef{Encryption: &Encryption{Algorithm: "AES-256-GCM", KeyID: secret, WrappedKey: []byte(secret)}}}}
	var out bytes.Buffer
	for _, v := range []any{&e, e.Header, e.Storage, *e.Storage, e.Storage.Encryption} {
		fmt.Fprintf(&out, "%v %+v %#v\n", v, v, v)
		slog.New(slog.NewJSONHandler(&out, nil)).Info("", "v", v)
	}
	for _, form := range []string{secret, "aHVudGVyMg", "104 117 110", "0x68, 0x75"} {
		if strings.Contains(out.String(), form) || !strings.Contains(out.String(), "AES-256-GCM") {
			t.Fatalf("printed %s", &out)
		}
	}
}

func FuzzReadFrame(f *testing.F) {
	for _, v := range vectors {
		f.Add(unhex(v.hex))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		decodeToken(b)
		first, err := readFrame(bytes.NewReader(b))
		if err != nil {
			return
		}
		if again, err := readFrame(bytes.NewReader(first.appendTo(nil))); err != nil || !reflect.DeepEqual(first, again) {
			t.Fatalf("%+v comes back as %+v, %v", first, again, err)
		}
	})
}

func FuzzDecodeHeader(f *testing.F) {
	full, _ := (&Header{
		ID: 1, Checksum: make([]byte, 32), Doc: "d", Children: 2, childScope: 1, Size: 9, Resumable: true,
		Ownership: &Ownership{"o", "g", []string{"s"}}, Storage: &StorageRef{Key: "k", Encryption: &Encryption{IV: []byte{1}}},
	}).encode()
	f.Add(full[4:])
	f.Add(unhex(headerVector)[4:])
	f.Fuzz(func(t *testing.T, b []byte) {
		first, err := decodeHeader(b)
		if err != nil || len(b) > maxHeader/2 {
			return
		}
		encoded, err := first.encode()
		check(t, err)
		if again, err := decodeHeader(encoded[4:]); err != nil || !reflect.DeepEqual(first, again) {
			t.Fatalf("%+v comes back as %+v, %v", first, again, err)
		}
	})
}

func FuzzParseURI(f *testing.F) {
	f.Add("pipestream://h:1/s/1.42/e5f6")
	f.Fuzz(func(t *testing.T, text string) {
		first, err := ParseURI(text)
		if err != nil {
			return
		}
		first.Authority = "h"
		if again, err := ParseURI(first.String()); err != nil || !reflect.DeepEqual(first, again) {
			t.Fatalf("%+v comes back as %+v, %v", first, again, err)
		}
	})
}
