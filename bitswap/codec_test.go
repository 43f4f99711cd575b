package bitswap

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"testing"

	boxo "github.com/ipfs/boxo/bitswap/message"
	pb "github.com/ipfs/boxo/bitswap/message/pb"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"google.golang.org/protobuf/proto"

	"github.com/tensorswap/tswap/internal/wire"
)

func read(raw []byte) (*message, error) { return readMessage(bufio.NewReader(bytes.NewReader(raw))) }

func framed(body []byte) []byte { return append(binary.AppendUvarint(nil, uint64(len(body))), body...) }

func sample(t testing.TB) []byte {
	m := boxo.New(true)
	m.AddEntry(blocks.NewBlock([]byte("wanted")).Cid(), 7, pb.Message_Wantlist_Have, true)
	m.AddBlock(blocks.NewBlock([]byte("block")))
	m.AddDontHave(blocks.NewBlock([]byte("missing")).Cid())
	m.SetPendingBytes(9)
	var out bytes.Buffer
	if err := m.ToNetV1(&out); err != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

func TestBoxoReadsOurAnswersInEveryVersion(t *testing.T) {
	small, large, empty := blocks.NewBlock([]byte("small")), blocks.NewBlock(make([]byte, 2<<20)), blocks.NewBlock(nil)
	for _, version := range Protocols() {
		var fields, tail []byte
		for _, r := range []wire.Reply{
			{Kind: wire.ReplyDontHave, CID: blocks.NewBlock([]byte("missing")).Cid()},
			{CID: small.Cid(), Data: small.RawData()}, {CID: empty.Cid()}, {CID: large.Cid(), Data: large.RawData()},
		} {
			fields, tail = appendReply(fields, version, r)
		}
		var out bytes.Buffer
		if err := writeMessage(&out, fields, tail); err != nil {
			t.Fatal(err)
		}
		m, _, err := boxo.FromNet(&out)
		if err != nil {
			t.Fatal(err)
		}
		got := cid.NewSet()
		for _, b := range m.Blocks() {
			got.Add(b.Cid())
		}
		if !got.Has(small.Cid()) || !got.Has(large.Cid()) || !got.Has(empty.Cid()) || (len(m.DontHaves()) == 1) != (version == v120) {
			t.Errorf("%s: blocks %v, refusals %v", version, got.Keys(), m.DontHaves())
		}
	}
}

func TestLimitsAreCheckedBeforeReading(t *testing.T) {
	for name, raw := range map[string][]byte{
		"a message over 4 MiB": binary.AppendUvarint(nil, maxMessageSize+1),
		"a block of 3 MiB":     append(binary.AppendUvarint(nil, maxMessageSize), appendBlockHead(nil, v100, cid.Undef, 3<<20)...),
		"a field past the end": framed([]byte{0x1a, 0x7f}),
		"too many wants":       framed(append([]byte{0x0a, 0x80, 0x80, 0x40}, bytes.Repeat([]byte{0x0a, 0}, 1<<19)...)),
	} {
		if _, err := read(raw); !errors.Is(err, wire.ErrInvalid) {
			t.Errorf("%s: %v", name, err)
		}
	}
	whole := sample(t)
	for n := 1; n < len(whole); n++ {
		if _, err := read(whole[:n]); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Fatalf("cut at %d: %v", n, err)
		}
	}
}

// Whatever both we and the generated code accept, we must read alike.
func FuzzReadMessage(f *testing.F) {
	_, n := binary.Uvarint(sample(f))
	f.Add(sample(f)[n:])
	f.Add([]byte{0x12, 1, 'x'})
	f.Fuzz(func(t *testing.T, body []byte) {
		m, err := read(framed(body))
		var want pb.Message
		if err != nil || (proto.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(body, &want) != nil {
			return
		}
		sizes := 0
		for _, b := range want.GetBlocks() {
			sizes += len(b)
		}
		for _, b := range want.GetPayload() {
			sizes += len(b.GetData())
		}
		for _, b := range m.blocks {
			sizes -= len(b.Data)
		}
		if sizes != 0 || len(m.blocks) != len(want.GetBlocks())+len(want.GetPayload()) || len(m.presences) != len(want.GetBlockPresences()) ||
			m.wantlist != nil && !proto.Equal(m.wantlist, want.GetWantlist()) || len(m.wantlist.GetEntries()) != len(want.GetWantlist().GetEntries()) {
			t.Errorf("read %+v, want %v", m, &want)
		}
	})
}
