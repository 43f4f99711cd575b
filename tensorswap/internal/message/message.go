// Package message encodes and decodes TensorSwap frames. It holds no policy:
// it neither verifies blocks nor decides what to send.
//
// The layout, bincode 1.x's default form inside a length-prefixed envelope, is
// specified in docs/reference/tensorswap-messages.md. Each message has exactly one
// encoding, and every count and length is checked against its limit, and
// against the bytes that remain, before anything is allocated for it.
package message

import (
	"errors"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/dag"
)

// Version is the envelope version that this package reads and writes.
const Version = 1

// A Reader refuses whatever exceeds these limits. Append does not check them:
// a sender splits long lists, and calls Validate on what a user or a file chose.
const (
	MaxFrameSize    = 4 << 20          // the envelope, without its 4-byte prefix
	MaxBlockSize    = dag.MaxBlockSize // a block's plain bytes, and its encoded ones
	MaxCIDSize      = 256              // room for an identity CID of 128 bytes
	MaxEntries      = 1 << 15          // any list of wants, chunks, CIDs, pairs or deadlines
	MaxNameSize     = 4 << 10          // a tensor or gradient ID, or a dependency
	MaxDTypeSize    = 64
	MaxRank         = 64
	MaxDependencies = 4096
	MaxPeers        = 256
	MaxPeerIDSize   = 128
	MaxAddrs        = 32 // for each peer
	MaxAddrSize     = 1 << 10

	// MaxGradientSize leaves room in a frame for a gradient's other fields.
	MaxGradientSize = MaxFrameSize - 8<<10
)

var (
	// ErrVersion means that the peer's envelope has another version.
	ErrVersion = errors.New("unsupported TensorSwap version")
	// ErrInvalid means that a message is malformed, inconsistent or past a limit.
	ErrInvalid = errors.New("invalid TensorSwap message")
)

// Type is the envelope's message number.
type Type uint8

// The specification's messages, then the extensions.
const (
	TypeWantList       Type = 1
	TypeBlock          Type = 2
	TypeHave           Type = 3
	TypeDontHave       Type = 4
	TypeCancel         Type = 5
	TypeTensorMetadata Type = 6
	TypeGradient       Type = 7
	TypeProgress       Type = 8

	TypeHello        Type = 64
	TypeAvailability Type = 65
	TypeEncodedBlock Type = 66
	TypePeerExchange Type = 67
	TypeJoin         Type = 68
	TypeLeave        Type = 69
	TypeBases        Type = 70
	TypeDeadlines    Type = 71
	TypeThrottled    Type = 72
	TypeSeal         Type = 73
	TypeReceipt      Type = 74
)

// Message is a pointer to one of this package's message structs.
type Message interface {
	Type() Type
	encode(e encoder) encoder
	decode(d *decoder)
}

// empty returns a zero message of type t, or nil if t is unknown.
func empty(t Type) Message {
	switch t {
	case TypeWantList:
		return new(WantList)
	case TypeBlock:
		return new(Block)
	case TypeHave:
		return new(Have)
	case TypeDontHave:
		return new(DontHave)
	case TypeCancel:
		return new(Cancel)
	case TypeTensorMetadata:
		return new(TensorMetadata)
	case TypeGradient:
		return new(Gradient)
	case TypeProgress:
		return new(Progress)
	case TypeHello:
		return new(Hello)
	case TypeAvailability:
		return new(Availability)
	case TypeEncodedBlock:
		return new(EncodedBlock)
	case TypePeerExchange:
		return new(PeerExchange)
	case TypeJoin:
		return new(Join)
	case TypeLeave:
		return new(Leave)
	case TypeBases:
		return new(Bases)
	case TypeDeadlines:
		return new(Deadlines)
	case TypeThrottled:
		return new(Throttled)
	case TypeSeal:
		return new(Seal)
	case TypeReceipt:
		return new(Receipt)
	}
	return nil
}

// WantList asks for blocks. If Full is set it replaces the earlier wants.
type WantList struct {
	Entries []WantEntry
	Full    bool
}

// WantEntry asks for one block, or with Cancel withdraws the request.
type WantEntry struct {
	CID          cid.Cid
	Priority     int32
	SendDontHave bool
	Cancel       bool
}

// Block carries a block's plain bytes.
type Block struct {
	CID  cid.Cid
	Data []byte
}

// Have says that the provider holds a block.
type Have struct{ CID cid.Cid }

// DontHave says that the provider lacks a block.
type DontHave struct{ CID cid.Cid }

// Cancel withdraws a want.
type Cancel struct{ CID cid.Cid }

// Progress acknowledges all that has arrived on the stream so far.
type Progress struct{ Blocks, Bytes uint64 }

func (*WantList) Type() Type { return TypeWantList }
func (*Block) Type() Type    { return TypeBlock }
func (*Have) Type() Type     { return TypeHave }
func (*DontHave) Type() Type { return TypeDontHave }
func (*Cancel) Type() Type   { return TypeCancel }
func (*Progress) Type() Type { return TypeProgress }

func (m *WantList) encode(e encoder) encoder {
	e = e.length(len(m.Entries))
	for _, w := range m.Entries {
		e = e.cid(w.CID).i32(w.Priority).bool(w.SendDontHave).bool(w.Cancel)
	}
	return e.bool(m.Full)
}

func (m *WantList) decode(d *decoder) {
	m.Entries = list(d, "want list", MaxEntries, minCID+6, func() WantEntry {
		return WantEntry{CID: d.cid(), Priority: d.i32(), SendDontHave: d.bool(), Cancel: d.bool()}
	})
	m.Full = d.bool()
}

func (m *Block) encode(e encoder) encoder { return e.cid(m.CID) }
func (m *Block) decode(d *decoder)        { m.CID = d.cid() }
func (m *Block) data() *[]byte            { return &m.Data }

func (m *Have) encode(e encoder) encoder { return e.cid(m.CID) }
func (m *Have) decode(d *decoder)        { m.CID = d.cid() }

func (m *DontHave) encode(e encoder) encoder { return e.cid(m.CID) }
func (m *DontHave) decode(d *decoder)        { m.CID = d.cid() }

func (m *Cancel) encode(e encoder) encoder { return e.cid(m.CID) }
func (m *Cancel) decode(d *decoder)        { m.CID = d.cid() }

func (m *Progress) encode(e encoder) encoder { return e.u64(m.Blocks).u64(m.Bytes) }
func (m *Progress) decode(d *decoder) {
	m.Blocks = d.u64()
	m.Bytes = d.u64()
}
