package crc

import (
	"hash/crc32"
	"math/rand/v2"
	"testing"
)

func TestUpdateGivesTheStandardSumAtEveryLengthAndSplit(t *testing.T) {
	if got := Update(0, []byte("123456789")); got != 0xe3069283 {
		t.Fatalf("the check value is %#x", got)
	}
	data := make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	for _, n := range []int{0, 1, step, 2*step - 1, 2 * step, 2*step + 1, 3 * step, 3*step + 1, len(data)} {
		want := crc32.Checksum(data[:n], crc32.MakeTable(crc32.Castagnoli))
		for _, split := range []int{0, n / 3, n} {
			if got := Update(Update(0, data[:split]), data[split:n]); got != want {
				t.Errorf("%d bytes split at %d: got %#x, want %#x", n, split, got, want)
			}
		}
	}
}

func BenchmarkUncached(b *testing.B) {
	const block = 1 << 20
	data := make([]byte, 256*block)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	for name, sum := range map[string]func([]byte) uint32{
		"crc":        func(b []byte) uint32 { return Update(0, b) },
		"hash-crc32": func(b []byte) uint32 { return crc32.Checksum(b, castagnoli) },
	} {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(block)
			for i := 0; b.Loop(); i++ {
				sum(data[i*block%len(data):][:block])
			}
		})
	}
}
