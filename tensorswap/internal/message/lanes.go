package message

import "github.com/ipfs/go-cid"

// LaneOffer tells a provider how many connections the requester will take.
type LaneOffer struct {
	// Token starts each further connection, and says which stream it belongs to.
	Token uint64
	// Most counts the first connection too.
	Most uint32
	// Transports names those by which the requester can open connections, if it can.
	Transports []string
}

// OpenLanes asks a requester to open more connections.
type OpenLanes struct {
	Transport string
	Count     uint32
}

// Piece carries a part of what a Block or an EncodedBlock would. The pieces of one block
// share every field but Offset and Data, and may come on different connections.
type Piece struct {
	// Number is the same for the pieces of one sending of a block, and for no others.
	Number   uint64
	CID      cid.Cid
	Encoding uint8   // 0 for the plain bytes
	Base     cid.Cid // cid.Undef for none
	Size     uint32  // of the plain bytes
	Total    uint32  // of all the pieces' data
	Offset   uint32
	Data     []byte
}

func (*LaneOffer) Type() Type { return TypeLaneOffer }
func (*OpenLanes) Type() Type { return TypeOpenLanes }
func (*Piece) Type() Type     { return TypePiece }

func (m *LaneOffer) encode(e encoder) encoder {
	e = e.u64(m.Token).u32(m.Most).length(len(m.Transports))
	for _, name := range m.Transports {
		e = e.string(name)
	}
	return e
}

func (m *LaneOffer) decode(d *decoder) {
	m.Token = d.u64()
	m.Most = d.u32()
	m.Transports = list(d, "list of transports", MaxTransports, lengthSize, d.transport)
}

func (d *decoder) transport() string { return d.string("transport", MaxTransportSize) }

func (m *OpenLanes) encode(e encoder) encoder { return e.string(m.Transport).u32(m.Count) }

func (m *OpenLanes) decode(d *decoder) {
	m.Transport = d.transport()
	m.Count = d.u32()
}

func (m *Piece) encode(e encoder) encoder {
	return e.u64(m.Number).cid(m.CID).u8(m.Encoding).optionalCID(m.Base).u32(m.Size).u32(m.Total).u32(m.Offset)
}

func (m *Piece) decode(d *decoder) {
	m.Number = d.u64()
	m.CID = d.cid()
	m.Encoding = d.u8()
	m.Base = d.optionalCID()
	m.Size = d.u32()
	m.Total = d.u32()
	m.Offset = d.u32()
	if longest := max(m.Size, m.Total); longest > MaxBlockSize {
		d.fail(tooLong("block", uint64(longest), MaxBlockSize))
	}
}

func (m *Piece) data() *[]byte { return &m.Data }
