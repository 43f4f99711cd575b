package lanes

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/tensorswap/internal/message"
)

func cidOf(data []byte) cid.Cid {
	hash, _ := multihash.Sum(data, multihash.SHA2_256, -1)
	return cid.NewCidV1(cid.Raw, hash)
}

func piece(number uint64, block []byte, from, to int) *message.Piece {
	size := uint32(len(block))
	return &message.Piece{Number: number, CID: cidOf(block), Size: size, Total: size, Offset: uint32(from), Data: bytes.Clone(block[from:to])}
}

func TestWhatASenderCutsUpIsJoinedInAnyOrder(t *testing.T) {
	source := rand.NewChaCha8([32]byte{})
	random, now := rand.New(source), time.Unix(1, 0)
	s := NewSender(wire.TCP)
	for range 15 {
		s.Add(wire.TCP, nil, now)
	}
	want := map[cid.Cid][]byte{}
	for _, size := range []int{1, 2, minPiece, 3 * minPiece, 200_001, 1 << 20, message.MaxBlockSize} {
		data := make([]byte, size)
		_, _ = source.Read(data)
		want[cidOf(data)] = data
		s.Queue(&Block{CID: cidOf(data), Size: size, Data: bytes.Clone(data)})
	}
	var pieces []*message.Piece
	for l := s.Ready(); l != nil; l = s.Ready() {
		p, _ := s.Take(l, now)
		switch m := p.Message.(type) {
		case *message.Piece:
			m.Data = bytes.Clone(m.Data)
			pieces = append(pieces, m)
		case *message.Block:
			if bytes.Equal(m.Data, want[m.CID]) {
				delete(want, m.CID)
			}
		}
		s.Written(p)
	}
	random.Shuffle(len(pieces), func(i, j int) { pieces[i], pieces[j] = pieces[j], pieces[i] })
	var a Assembler
	for _, p := range pieces {
		b, whole, err := a.Add(p, 0, 1)
		if err != nil || whole && !bytes.Equal(b.Data, want[b.CID]) {
			t.Fatalf("a block differs, or %v", err)
		}
		delete(want, b.CID)
	}
	if len(pieces) < 20 || len(want) > 0 || len(a.partials) > 0 {
		t.Errorf("of %d pieces, %d blocks were not made and %d are unfinished", len(pieces), len(want), len(a.partials))
	}
}

func TestAPieceThatDoesNotFitIsRefused(t *testing.T) {
	block := []byte("0123456789")
	for name, change := range map[string]func(*message.Piece){
		"overlapping":      func(p *message.Piece) { p.Offset = 3 },
		"past the end":     func(p *message.Piece) { p.Offset = 7 },
		"wrapping around":  func(p *message.Piece) { p.Offset = 1<<32 - 1 },
		"empty":            func(p *message.Piece) { p.Data = nil },
		"of another block": func(p *message.Piece) { p.CID = cidOf(nil) },
		"of another size":  func(p *message.Piece) { p.Size, p.Total = 20, 20 },
		"in another code":  func(p *message.Piece) { p.Encoding = 1 },
		"plain, but short": func(p *message.Piece) { p.Number, p.Size = 2, 11 },
	} {
		var a Assembler
		if _, whole, err := a.Add(piece(1, block, 0, 4), 0, 1); whole || err != nil {
			t.Fatal(whole, err)
		}
		second := piece(1, block, 4, 8)
		change(second)
		if _, _, err := a.Add(second, 0, 1); !errors.Is(err, message.ErrInvalid) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestUnfinishedBlocksAreBoundedAndDroppedOnceSentAgain(t *testing.T) {
	var a Assembler
	block := []byte("0123456789")
	for number := range uint64(1000) {
		_, _, _ = a.Add(piece(number, block, 0, 4), 0, 4)
	}
	if len(a.partials) != 4*partialsPerLane {
		t.Errorf("%d blocks are kept", len(a.partials))
	}
	if _, whole, err := a.Add(piece(999, block, 4, 10), 0, 4); !whole || err != nil || len(a.partials) > 0 {
		t.Errorf("whole: %v, %v; %d are kept", whole, err, len(a.partials))
	}
}

// Each four bytes of the input are a piece. Whatever is given out as whole must have had every
// byte written, and must not change afterwards.
func FuzzAssembler(f *testing.F) {
	f.Add([]byte{1, 10, 0, 4, 1, 10, 4, 6, 1, 10, 0, 4, 2, 5, 3, 9})
	f.Fuzz(func(t *testing.T, script []byte) {
		var a Assembler
		var given, copies [][]byte
		for i := 0; i+4 <= len(script); i += 4 {
			number, total := script[i]%4, uint32(script[i+1])
			p := &message.Piece{Number: uint64(number), CID: cidOf(nil), Size: total, Total: total, Offset: uint32(script[i+2])}
			p.Data = bytes.Repeat([]byte{byte(i) | 1}, int(script[i+3]))
			if b, whole, _ := a.Add(p, 0, 1); whole {
				given = append(given, b.Data)
				copies = append(copies, bytes.Clone(b.Data))
			}
		}
		for i, block := range given {
			if bytes.IndexByte(block, 0) >= 0 || !bytes.Equal(block, copies[i]) {
				t.Fatalf("block %d is %v, and was %v", i, block, copies[i])
			}
		}
	})
}
