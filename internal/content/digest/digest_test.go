package digest

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"testing"
)

func agrees(t *testing.T, blocks ...[]byte) {
	t.Helper()
	kept := Sum{1}
	sums := Append([]Sum{kept}, blocks...)
	if len(sums) != 1+len(blocks) || sums[0] != kept {
		t.Fatalf("%d sums for %d blocks, starting with %x", len(sums), len(blocks), sums[0])
	}
	for i, block := range blocks {
		if want := sha256.Sum256(block); sums[1+i] != want {
			t.Fatalf("block %d of %d, of %d bytes: got %x, want %x", i, len(blocks), len(block), sums[1+i], want)
		}
	}
}

func noise(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

func TestAgreesWithGoAtEveryPairOfShortLengths(t *testing.T) {
	t.Logf("paired: %v", Paired())
	data := noise(2 << 10)
	for a := minStep - 2; a <= minStep+3*chunk; a++ {
		for b := minStep - 2; b <= minStep+3*chunk; b++ {
			agrees(t, data[a%17:][:a], data[1000+b%19:][:b])
		}
	}
}

func TestAgreesWithGoOnMixedBatches(t *testing.T) {
	data, random := noise(4<<20), rand.New(rand.NewPCG(1, 2))
	for range 500 {
		blocks := make([][]byte, random.IntN(9))
		for i := range blocks {
			size := 1 << random.IntN(21)
			if random.IntN(3) > 0 {
				size = random.IntN(size + 1)
			}
			blocks[i] = data[random.IntN(2<<20):][:size]
		}
		agrees(t, blocks...)
	}
}

func FuzzAppend(f *testing.F) {
	f.Add(noise(3000), uint16(700), uint16(1024))
	f.Fuzz(func(t *testing.T, data []byte, first, second uint16) {
		a := min(int(first), len(data))
		b := min(a+int(second), len(data))
		agrees(t, data[:a], data[a:b], data[b:], data)
	})
}

func BenchmarkTwoBlocks(b *testing.B) {
	for _, size := range []int{minStep, 4 << 10, 1 << 20} {
		data, sums := noise(2*size), make([]Sum, 2)
		b.Run(fmt.Sprint("together/", size), func(b *testing.B) {
			for b.SetBytes(int64(len(data))); b.Loop(); {
				Append(sums[:0], data[:size], data[size:])
			}
		})
		b.Run(fmt.Sprint("in turn/", size), func(b *testing.B) {
			for b.SetBytes(int64(len(data))); b.Loop(); {
				sums[0], sums[1] = sha256.Sum256(data[:size]), sha256.Sum256(data[size:])
			}
		})
	}
}
