package message

import (
	"bytes"
	"encoding/binary"
	"errors"
	"flag"
	"io"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/ipfs/go-cid"
	"pgregory.net/rapid"
)

func init() { _ = flag.Set("rapid.seed", "1") }

func readOne(frame []byte) (Message, error) { return NewReader(bytes.NewReader(frame), nil).Next() }

// envelop frames any payload.
func envelop(t Type, payload []byte) []byte {
	prefix := binary.BigEndian.AppendUint32(nil, uint32(envelopeSize+len(payload)))
	return encoder(prefix).u8(Version).u8(uint8(t)).u32(uint32(len(payload))).bytes(payload)
}

func messages() *rapid.Generator[Message] {
	cids := rapid.Custom(func(t *rapid.T) cid.Cid {
		if rapid.Bool().Draw(t, "v0") {
			return v0(rapid.Byte().Draw(t, "fill"))
		}
		inline := rapid.SliceOfN(rapid.Byte(), 0, 127).Draw(t, "inline")
		return cid.NewCidV1(rapid.Uint64Max(1<<62).Draw(t, "codec"), append([]byte{0, byte(len(inline))}, inline...))
	})
	var fill func(t *rapid.T, v reflect.Value)
	fill = func(t *rapid.T, v reflect.Value) {
		switch {
		case v.Type() == reflect.TypeFor[cid.Cid]():
			v.Set(reflect.ValueOf(cids.Draw(t, "cid")))
		case v.Kind() == reflect.Struct:
			for _, field := range v.Fields() {
				fill(t, field)
			}
		case v.Kind() == reflect.Slice:
			for range rapid.IntRange(0, 4).Draw(t, "count") {
				v.Set(reflect.Append(v, reflect.Zero(v.Type().Elem())))
				fill(t, v.Index(v.Len()-1))
			}
		case v.Kind() == reflect.Pointer:
			if rapid.Bool().Draw(t, "some") {
				v.Set(reflect.New(v.Type().Elem()))
				fill(t, v.Elem())
			}
		case v.Kind() == reflect.String:
			v.SetString(rapid.OneOf(rapid.Just("BF16"), rapid.StringN(0, 16, MaxDTypeSize)).Draw(t, "text"))
		case v.Kind() == reflect.Bool:
			v.SetBool(rapid.Bool().Draw(t, "bool"))
		case v.CanFloat():
			v.SetFloat(rapid.Float64().Draw(t, "float"))
		case v.CanInt():
			v.SetInt(int64(rapid.Int32().Draw(t, "int")))
		default:
			v.SetUint(rapid.Uint64().Draw(t, "uint"))
		}
	}
	types := []Type{1, 2, 3, 4, 5, 6, 7, 8, 64, 65, 66, 67, 68, 69, 70, 71, 75, 76, 77}
	return rapid.Custom(func(t *rapid.T) Message {
		m := empty(rapid.SampledFrom(types).Draw(t, "type"))
		fill(t, reflect.ValueOf(m).Elem())
		if c, ok := m.(blockMessage); ok {
			size := rapid.SampledFrom([]int{0, 1, 4096, bufferSize - 1, bufferSize, 3 * bufferSize}).Draw(t, "size")
			*c.data() = bytes.Repeat([]byte("0123456"), size/7+1)[:size]
		}
		if e, ok := m.(*EncodedBlock); ok {
			e.Size %= MaxBlockSize
		}
		if p, ok := m.(*Piece); ok {
			p.Size %= MaxBlockSize
			p.Total %= MaxBlockSize
		}
		return m
	})
}

func TestStreamsRoundTripHoweverTheyAreCut(t *testing.T) {
	cuts := []func(io.Reader) io.Reader{iotest.OneByteReader, iotest.HalfReader, iotest.DataErrReader}
	rapid.Check(t, func(t *rapid.T) {
		sent := rapid.SliceOfN(messages(), 1, 12).Draw(t, "messages")
		var stream []byte
		for _, m := range sent {
			stream = Append(stream, m)
		}
		r := NewReader(cuts[rapid.IntRange(0, 2).Draw(t, "cut")](bytes.NewReader(stream)), nil)
		var got []Message
		m, err := r.Next()
		for ; err == nil; m, err = r.Next() {
			got = append(got, m)
		}
		if !errors.Is(err, io.EOF) || !reflect.DeepEqual(got, sent) {
			t.Fatalf("got %d of %d messages, or other ones, then %v", len(got), len(sent), err)
		}
	})
}

func TestHeadThenDataIsAFrame(t *testing.T) {
	for name, m := range samples() {
		got := AppendHead([]byte("before"), m)
		if c, ok := m.(blockMessage); ok {
			got = append(got, *c.data()...)
		}
		if !bytes.Equal(got, Append([]byte("before"), m)) {
			t.Errorf("%s differs", name)
		}
	}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestLargeBlocksAreReadInPlace(t *testing.T) {
	const count = 8
	block := &Block{CID: raw(1), Data: bytes.Repeat([]byte{7}, MaxBlockSize)}
	stream := bytes.NewReader(bytes.Repeat(Append(nil, block), count))
	home, direct := make([]byte, MaxBlockSize), 0
	r := NewReader(readerFunc(func(p []byte) (int, error) {
		if &p[len(p)-1] == &home[len(home)-1] {
			direct += len(p)
		}
		return stream.Read(p)
	}), func(int) []byte { clear(home); return home })
	for range count {
		if m, err := r.Next(); err != nil || !bytes.Equal(m.(*Block).Data, block.Data) {
			t.Fatalf("wrong block, or %v", err)
		}
	}
	if copied := count*MaxBlockSize - direct; copied > bufferSize+count*1024 {
		t.Errorf("%d bytes went through the buffer", copied)
	}
}

func TestSmallBlocksShareReads(t *testing.T) {
	const count = 700
	stream := bytes.NewReader(bytes.Repeat(Append(nil, &Block{CID: raw(1), Data: make([]byte, 4096)}), count))
	reads := 0
	r := NewReader(readerFunc(func(p []byte) (int, error) { reads++; return stream.Read(p) }), nil)
	for range count {
		if _, err := r.Next(); err != nil {
			t.Fatal(err)
		}
	}
	if reads > count/7 {
		t.Errorf("%d blocks took %d reads", count, reads)
	}
}

func TestUnknownTypesAreSkipped(t *testing.T) {
	stream := slices.Concat(envelop(0, nil), envelop(200, make([]byte, MaxFrameSize-envelopeSize)), Append(nil, &Have{raw(1)}))
	if m, err := readOne(stream); err != nil || !reflect.DeepEqual(m, &Have{raw(1)}) {
		t.Errorf("got %+v, %v", m, err)
	}
}

func TestACutFrameIsNotThePeersFault(t *testing.T) {
	for name, m := range samples() {
		frame := Append(nil, m)
		for n := 1; n < len(frame); n++ {
			if _, err := readOne(frame[:n]); !errors.Is(err, io.ErrUnexpectedEOF) {
				t.Fatalf("%s cut at %d: %v", name, n, err)
			}
		}
	}
}

func TestShortAndLongPayloadsAreInvalid(t *testing.T) {
	for name, m := range samples() {
		payload := Append(nil, m)[headerSize:]
		for n := range len(payload) + 2 {
			_, err := readOne(envelop(m.Type(), append(payload, 0)[:n]))
			if errors.Is(err, ErrInvalid) != (n != len(payload)) {
				t.Fatalf("%s with %d bytes for %d: %v", name, n, len(payload), err)
			}
		}
	}
}

func TestMalformedFramesAreRefused(t *testing.T) {
	patch := func(m Message, at int, b byte) []byte {
		frame := Append(nil, m)
		frame[(at+len(frame))%len(frame)] = b
		return frame
	}
	have, tensor := &Have{raw(1)}, encoder{}.string("t").shape(nil)
	if _, err := readOne(patch(have, 4, 2)); !errors.Is(err, ErrVersion) {
		t.Errorf("version 2: %v", err)
	}
	for says, frame := range map[string][]byte{
		"cannot hold an envelope": {0, 0, 0, 0, 0},
		"frame of length":         patch(have, 0, 0xff),
		"44, 1 and 44":            patch(have, 6, 1),
		"44, 44 and 1":            patch(have, 10, 1),
		"invalid cid":             patch(have, headerSize+lengthSize, 9),
		"neither a boolean":       patch(&Join{Root: raw(1)}, -1, 2),
		"not UTF-8":               Append(nil, &Gradient{ID: "\xff"}),
		"unknown dtype tag":       envelop(TypeTensorMetadata, tensor.u32(otherDType+1)),
		"spelled out":             envelop(TypeTensorMetadata, slices.Clone(tensor).u32(otherDType).string("F32")),
		"runs past the payload":   envelop(TypeWantList, encoder{}.length(MaxEntries)),
	} {
		if _, err := readOne(frame); !errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), says) {
			t.Errorf("got %v; want ErrInvalid that says %q", err, says)
		}
	}
}

func TestLimitsAreExact(t *testing.T) {
	c := raw(1)
	text := func(n int) string { return strings.Repeat("x", n) }
	peers := func(p ...Peer) Message { return &PeerExchange{Root: c, Peers: p} }
	for _, test := range []struct {
		limit int
		build func(n int) Message
	}{
		{MaxEntries, func(n int) Message { return &WantList{Entries: slices.Repeat([]WantEntry{{CID: c}}, n)} }},
		{MaxEntries, func(n int) Message { return &TensorMetadata{Chunks: slices.Repeat([]ChunkInfo{{CID: c}}, n)} }},
		{MaxEntries, func(n int) Message { return &Availability{Root: c, Have: slices.Repeat([]cid.Cid{c}, n)} }},
		{MaxEntries, func(n int) Message { return &Availability{Root: c, Claimed: slices.Repeat([]cid.Cid{c}, n)} }},
		{MaxEntries, func(n int) Message { return &Bases{slices.Repeat([]BasePair{{c, c}}, n)} }},
		{MaxEntries, func(n int) Message { return &Deadlines{slices.Repeat([]Deadline{{CID: c}}, n)} }},
		{MaxBlockSize, func(n int) Message { return &Block{CID: c, Data: make([]byte, n)} }},
		{MaxBlockSize, func(n int) Message { return &EncodedBlock{CID: c, Size: uint32(n)} }},
		{MaxCIDSize, func(n int) Message {
			long := cid.NewCidV1(cid.Raw, append(binary.AppendUvarint([]byte{0}, uint64(n-5)), text(n-5)...))
			return &EncodedBlock{CID: long, Base: long, Data: []byte{1}}
		}},
		{MaxNameSize, func(n int) Message { return &TensorMetadata{TensorID: text(n)} }},
		{MaxDTypeSize, func(n int) Message { return &TensorMetadata{DType: text(n)} }},
		{MaxRank, func(n int) Message { return &TensorMetadata{Shape: make([]uint64, n)} }},
		{MaxDependencies, func(n int) Message { return &TensorMetadata{Dependencies: make([]string, n)} }},
		{MaxGradientSize, func(n int) Message {
			return &Gradient{ID: text(MaxNameSize), DType: text(MaxDTypeSize), Shape: make([]uint64, MaxRank), Data: make([]byte, n)}
		}},
		{MaxPeers, func(n int) Message { return peers(make([]Peer, n)...) }},
		{MaxPeerIDSize, func(n int) Message { return peers(Peer{ID: make([]byte, n)}) }},
		{MaxAddrs, func(n int) Message { return peers(Peer{Addrs: make([][]byte, n)}) }},
		{MaxAddrSize, func(n int) Message { return peers(Peer{Addrs: [][]byte{make([]byte, n)}}) }},
	} {
		m := test.build(test.limit)
		if _, err := readOne(Append(nil, m)); err != nil {
			t.Errorf("%T at its limit of %d: %v", m, test.limit, err)
		}
		if _, err := readOne(Append(nil, test.build(test.limit+1))); !errors.Is(err, ErrInvalid) {
			t.Errorf("%T past its limit of %d: %v", m, test.limit, err)
		}
	}
}

func TestAHeaderAloneClaimsLittleMemory(t *testing.T) {
	header := envelop(TypeWantList, make([]byte, MaxFrameSize-envelopeSize))[:headerSize]
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := readOne(header)
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; err == nil || used > 4*bufferSize {
		t.Errorf("allocated %d bytes, then %v", used, err)
	}
}

// Whatever decodes has one encoding: the bytes that it came from.
func FuzzReader(f *testing.F) {
	for _, m := range samples() {
		frame := Append(nil, m)
		f.Add(uint8(m.Type()), frame[headerSize:])
		f.Add(uint8(0), frame)
	}
	f.Fuzz(func(t *testing.T, kind uint8, input []byte) {
		for _, stream := range [][]byte{input, envelop(Type(kind), input)} {
			m, err := readOne(stream)
			if err != nil {
				if !slices.ContainsFunc([]error{ErrInvalid, ErrVersion, io.EOF, io.ErrUnexpectedEOF},
					func(class error) bool { return errors.Is(err, class) }) {
					t.Fatalf("error of no class: %v", err)
				}
				continue
			}
			if !bytes.Contains(stream, Append(nil, m)) {
				t.Fatalf("%+v encodes differently", m)
			}
			if v, ok := m.(interface{ Validate() error }); ok {
				if err := v.Validate(); err != nil && !errors.Is(err, ErrInvalid) {
					t.Fatal(err)
				}
			}
		}
	})
}
