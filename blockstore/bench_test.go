package blockstore

import (
	"encoding/binary"
	"path/filepath"
	"testing"

	"github.com/dustin/go-humanize"
	"github.com/ipfs/go-cid"
)

// countedCID stands for a hash that was not worth computing.
func countedCID(i int) cid.Cid {
	hash := append([]byte{0x12, 0x20}, make([]byte, 32)...)
	binary.BigEndian.PutUint64(hash[2:], uint64(i+1)*0x9e3779b97f4a7c15)
	return cid.NewCidV1(cid.Raw, hash)
}

func BenchmarkWriteAndSync(b *testing.B) {
	for _, size := range []int{4 << 10, 1 << 20} {
		b.Run(humanize.IBytes(uint64(size)), func(b *testing.B) {
			s := open(b, b.TempDir(), Options{})
			data, j := rawBlock(0, size).data, s.Begin()
			b.SetBytes(int64(size))
			b.ResetTimer()
			for i := range b.N {
				must(b, j.Write(countedCID(i), data))
			}
			must(b, s.Sync())
		})
	}
}

func BenchmarkRead(b *testing.B) {
	for _, where := range []string{"badger", "in-place"} {
		for _, size := range []int{4 << 10, 1 << 20} {
			b.Run(where+"/"+humanize.IBytes(uint64(size)), func(b *testing.B) {
				dir := b.TempDir()
				s, bs := open(b, dir, Options{}), rawBlocks(0, 128<<20/size, size)
				if where == "badger" {
					write(b, s, bs...)
				} else {
					refer(b, s, filepath.Join(b.TempDir(), "model"), bs...)
				}
				must(b, s.Close())
				s, buf := open(b, dir, Options{}), make([]byte, size)
				b.SetBytes(int64(size))
				for i := 0; b.Loop(); i++ {
					if _, err := s.Read(bs[i%len(bs)].cid, func(int) []byte { return buf }); err != nil {
						b.Fatal(err)
					}
				}
			})
		}
	}
}

func BenchmarkOpenAndClose(b *testing.B) {
	for _, blocks := range []int{0, 1_000_000} {
		b.Run(humanize.Comma(int64(blocks)), func(b *testing.B) {
			dir := b.TempDir()
			s := open(b, dir, Options{})
			data, j := rawBlock(0, 1024).data, s.Begin()
			for i := range blocks {
				if err := j.Write(countedCID(i), data); err != nil {
					b.Fatal(err)
				}
			}
			must(b, s.Close())
			for b.Loop() {
				s, err := Open(dir, Options{})
				must(b, err)
				must(b, s.Close())
			}
		})
	}
}
