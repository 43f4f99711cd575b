package codec

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"
)

func unhex(t testing.TB, s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

type vector struct {
	e                 Encoding
	data, base, block []byte
}

// examples are worked from docs/reference/encodings.md, not from the encoder.
func examples(t testing.TB) []vector {
	var vs []vector
	for _, v := range []struct {
		e                 Encoding
		data, base, block string
	}{
		{Planes, "01 ee 01 07", "", "0707070707070707 ee"},
		{Planes, "0a aa bb 00 0001020304050607 01 7f", "", "aa 803f 813f 823f 833f 80bf 81bf 82bf 83bf bb"},
		{Planes, "04 00 0001020304050607 01 10 01 01 01 7f", "", "001080bf 041080bf 021080bf 061080bf 011080bf 051080bf 031080bf 071080bf"},
		{Delta, "00", "010203", "010203"},
		{Delta, "02 ee 00 0201ff 00 00 00 02", "ff3f 0000 0010 00", "0040 ffff 0011 ee"},
		{Delta, "22 02 00 0101 01 02", "0000 0000 0000 0000", "0000 0100 0000 0100"},
		{Delta, "21 02 00 ff01 00 03", strings.Repeat("05", 257), strings.Repeat("05", 256) + "03"},
		{Zstd, "28b52ffd 20 05 2b0000 61", "", "6161616161"},
	} {
		vs = append(vs, vector{v.e, unhex(t, v.data), unhex(t, v.base), unhex(t, v.block)})
	}
	return vs
}

func TestDecodesTheSpecifiedExamples(t *testing.T) {
	for _, v := range examples(t) {
		wantDecodes(t, v.block, v.e, v.data, v.base)
	}
}

// The files in testdata came from the first release's encoders. They never change.
func TestDecodesWhatTheFirstReleaseEncoded(t *testing.T) {
	const size = 130_001
	decode := func(name string, e Encoding, base []byte, want string) []byte {
		data, err := os.ReadFile("testdata/" + name)
		block := make([]byte, size)
		if err == nil {
			err = Decode(block, e, data, base)
		}
		if got := fmt.Sprintf("%x", sha256.Sum256(block))[:16]; err != nil || got != want {
			t.Errorf("%s: hash %s, error %v", name, got, err)
		}
		return block
	}
	base := decode("floats.planes", Planes, nil, "89021ff6c312456c")
	decode("floats.delta", Delta, base, "b0b2798655720caa")
	decode("text.zstd", Zstd, nil, "1c966e294cdf540d")
}

func TestRefusesDataOfAnotherLength(t *testing.T) {
	for _, v := range examples(t) {
		dst := make([]byte, len(v.block))
		for n := range len(v.data) {
			if Decode(dst, v.e, v.data[:n], v.base) == nil {
				t.Errorf("took %d bytes of %x", n, v.data)
			}
		}
		if Decode(dst, v.e, append(v.data, 0), v.base) == nil || Decode(make([]byte, len(dst)+1), v.e, v.data, v.base) == nil {
			t.Errorf("took %x with a byte more, or for a byte more", v.data)
		}
	}
	for _, e := range []Encoding{0, 4, 255} {
		if Decode(make([]byte, 1), e, []byte{0}, []byte{0}) == nil {
			t.Errorf("took %v", e)
		}
	}
	if Decode(make([]byte, 4), Delta, unhex(t, "22 01 00 02 00 02"), make([]byte, 4)) == nil {
		t.Error("took a gap past the end")
	}
}

func TestABombCostsNoMemory(t *testing.T) {
	runs := append(bytes.Repeat(unhex(t, "020010 61"), 8000), unhex(t, "030010 61")...) // a gigabyte
	for _, header := range []string{"28b52ffd 00 50", "28b52ffd 80 50 0000823e", "28b52ffd 00 a0"} {
		bomb, dst := append(unhex(t, header), runs...), make([]byte, 1000)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		err := Decode(dst, Zstd, bomb, nil)
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; err == nil || used > 4<<20 {
			t.Errorf("header %s: allocated %d bytes, error %v", header, used, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, v := range examples(f) {
		f.Add(uint8(v.e), v.data, uint32(len(v.block)))
	}
	base := floats(2, toF16)
	tuned := bytes.Clone(base[:2000])
	for i := 0; i < len(tuned); i += 6 {
		tuned[i] += byte(i % 5)
	}
	for _, block := range [][]byte{base[:2000], vocabulary()[:2000]} {
		data, e, _ := Encode(nil, block)
		f.Add(uint8(e), data, uint32(2000))
	}
	data, e, _ := EncodeDelta(nil, tuned, base[:2000])
	f.Add(uint8(e), data, uint32(2000))
	f.Fuzz(func(t *testing.T, e uint8, data []byte, size uint32) {
		n := int(size % (3 * segmentSize))
		buf := bytes.Repeat([]byte{0x55}, n+64)
		err := Decode(buf[:n], Encoding(e), data, base[:n])
		if bytes.Count(buf[n:], []byte{0x55}) != 64 {
			t.Fatal("wrote past the end")
		}
		if err == nil { // into other bytes, so any that was left unwritten shows
			wantDecodes(t, buf[:n], Encoding(e), data, base[:n])
		}
	})
}
