package message

import (
	"bytes"
	"encoding/hex"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/ipfs/go-cid"
)

func digest(fill byte) []byte { return append([]byte{0x12, 0x20}, bytes.Repeat([]byte{fill}, 32)...) }
func v0(fill byte) cid.Cid    { return cid.NewCidV0(digest(fill)) }
func raw(fill byte) cid.Cid   { return cid.NewCidV1(cid.Raw, digest(fill)) }

// samples holds the values that interop/bincode encodes, by its names for them.
func samples() map[string]Message {
	floats := []byte{0, 0, 0x80, 0x3f, 0, 0, 0, 0xc0}
	all := map[string]Message{
		"want-list": &WantList{Entries: []WantEntry{
			{CID: raw(1), Priority: 250, SendDontHave: true},
			{CID: v0(2), Priority: -7, Cancel: true},
		}},
		"want-list-empty": &WantList{Full: true},
		"block":           &Block{CID: raw(1), Data: []byte("weights")},
		"block-empty":     &Block{CID: raw(1), Data: []byte{}},
		"have":            &Have{raw(3)},
		"dont-have":       &DontHave{v0(4)},
		"cancel":          &Cancel{raw(5)},
		"tensor": &TensorMetadata{
			TensorID: "层.0.weight", Shape: []uint64{768, 1024}, DType: "BF16", TotalSize: 3 << 19,
			Chunks: []ChunkInfo{
				{CID: raw(1), Size: 1 << 20, Received: true},
				{CID: raw(2), Offset: 1 << 20, Size: 1 << 19},
			},
			PriorityHint: new(int32(300)), Dependencies: []string{"embed", "norm"}, Deadline: new(uint64(1500)),
		},
		"gradient": &Gradient{
			ID: "step-9", Data: floats, Shape: []uint64{2}, DType: "F32", Checksum: Checksum(floats),
			Metadata: GradientMeta{LearningRate: 0.001, BatchSize: 32, Timestamp: 1_700_000_000},
		},
		"progress":      &Progress{Blocks: 50, Bytes: 5 << 32},
		"hello":         &Hello{Features: 1<<63 | 5},
		"availability":  &Availability{Root: v0(9), Have: []cid.Cid{raw(1), raw(2)}, Claimed: []cid.Cid{raw(3)}},
		"encoded":       &EncodedBlock{CID: raw(1), Encoding: 2, Size: 1 << 20, Data: []byte{9, 8}},
		"encoded-delta": &EncodedBlock{CID: raw(1), Encoding: 5, Base: raw(2), Size: 4096, Data: []byte{7}},
		"peer-exchange": &PeerExchange{Root: v0(9), Peers: []Peer{
			{ID: digest(6), Addrs: [][]byte{{4, 127, 0, 0, 1, 6, 15, 161}}},
			{ID: digest(7)},
		}},
		"join":       &Join{Root: v0(9), Fetching: true},
		"leave":      &Leave{v0(9)},
		"seal":       &Seal{Count: 3, Content: raw(1), Signature: []byte{5, 6}},
		"receipt":    &Receipt{Status: Refused, Reason: "full"},
		"throttled":  &Throttled{10_000_000},
		"bases":      &Bases{[]BasePair{{raw(1), raw(2)}}},
		"deadlines":  &Deadlines{[]Deadline{{raw(1), 2500}, {raw(2), 0}}},
		"lane-offer": &LaneOffer{Token: 1<<63 | 7, Most: 32, Transports: []string{"quic", "tcp"}},
		"open-lanes": &OpenLanes{Transport: "tcp", Count: 3},
		"piece":      &Piece{Number: 9, CID: raw(1), Encoding: 5, Base: raw(2), Size: 1 << 20, Total: 70_000, Offset: 65_536, Data: []byte{7, 8}},
	}
	for name := range strings.FieldsSeq("F32 F16 BF16 F64 I8 I16 I32 I64 U8 U16 U32 U64 BOOL F8_E4M3 F8_E5M2 Q4_K") {
		all["dtype-"+name] = &TensorMetadata{TensorID: "t", Shape: []uint64{0}, DType: name}
	}
	return all
}

func TestFramesMatchRustBincode(t *testing.T) {
	text, err := os.ReadFile("testdata/vectors.txt")
	if err != nil {
		t.Fatal(err)
	}
	left := samples()
	for line := range strings.Lines(string(text)) {
		name, digits, _ := strings.Cut(strings.TrimSpace(line), " ")
		frame, err := hex.DecodeString(digits)
		want := left[name]
		if err != nil || want == nil {
			t.Fatalf("vector %s has no sample, or bad digits: %v", name, err)
		}
		delete(left, name)
		if got := Append(nil, want); !bytes.Equal(got, frame) {
			t.Errorf("%s encodes as\n%x, and in Rust as\n%x", name, got, frame)
		}
		if got, err := readOne(frame); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s decodes as %+v, %v; want %+v", name, got, err, want)
		}
	}
	for name := range left {
		t.Errorf("sample %s has no vector", name)
	}
}

func TestEveryTypeHasASample(t *testing.T) {
	seen := map[Type]bool{}
	for _, m := range samples() {
		seen[m.Type()] = true
	}
	for n := range 256 {
		if m := empty(Type(n)); (m != nil) != seen[Type(n)] || m != nil && m.Type() != Type(n) {
			t.Errorf("type %d decodes as %T; has a sample: %v", n, m, seen[Type(n)])
		}
	}
}
