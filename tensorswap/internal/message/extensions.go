package message

import "github.com/ipfs/go-cid"

// Hello offers extensions, one for each bit of Features.
type Hello struct{ Features uint64 }

// Availability lists blocks under Root that the sender holds, and those that
// it is about to fetch.
type Availability struct {
	Root    cid.Cid
	Have    []cid.Cid
	Claimed []cid.Cid
}

// EncodedBlock carries a block compressed, or as a difference from Base.
type EncodedBlock struct {
	CID      cid.Cid // of the plain bytes
	Encoding uint8
	Base     cid.Cid // cid.Undef for none
	Size     uint32  // of the plain bytes, at most MaxBlockSize
	Data     []byte
}

// PeerExchange names other peers that take part in Root.
type PeerExchange struct {
	Root  cid.Cid
	Peers []Peer
}

// Peer is a binary peer ID with binary multiaddrs. Neither is parsed here.
type Peer struct {
	ID    []byte
	Addrs [][]byte
}

// Join says that the sender takes part in Root.
type Join struct {
	Root     cid.Cid
	Fetching bool
}

// Leave undoes Join.
type Leave struct{ Root cid.Cid }

// Throttled says that the provider's limit for this requester is slowing it.
type Throttled struct{ BytesPerSecond uint64 }

// Bases names blocks that the requester holds, to encode wanted ones against.
type Bases struct{ Pairs []BasePair }

// BasePair offers Base as the starting point for CID.
type BasePair struct{ CID, Base cid.Cid }

// Deadlines gives wanted blocks a time by which they are needed.
type Deadlines struct{ Entries []Deadline }

// Deadline is the number of milliseconds left for one block: 0 when past.
type Deadline struct {
	CID    cid.Cid
	Millis uint64
}

func (*Hello) Type() Type        { return TypeHello }
func (*Availability) Type() Type { return TypeAvailability }
func (*EncodedBlock) Type() Type { return TypeEncodedBlock }
func (*PeerExchange) Type() Type { return TypePeerExchange }
func (*Join) Type() Type         { return TypeJoin }
func (*Leave) Type() Type        { return TypeLeave }
func (*Bases) Type() Type        { return TypeBases }
func (*Deadlines) Type() Type    { return TypeDeadlines }
func (*Throttled) Type() Type    { return TypeThrottled }

func (m *Hello) encode(e encoder) encoder { return e.u64(m.Features) }
func (m *Hello) decode(d *decoder)        { m.Features = d.u64() }

func (m *Availability) encode(e encoder) encoder {
	return e.cid(m.Root).cids(m.Have).cids(m.Claimed)
}

func (m *Availability) decode(d *decoder) {
	m.Root = d.cid()
	m.Have = list(d, "list of held blocks", MaxEntries, minCID, d.cid)
	m.Claimed = list(d, "list of claimed blocks", MaxEntries, minCID, d.cid)
}

func (m *EncodedBlock) encode(e encoder) encoder {
	return e.cid(m.CID).u8(m.Encoding).optionalCID(m.Base).u32(m.Size)
}

func (m *EncodedBlock) decode(d *decoder) {
	m.CID = d.cid()
	m.Encoding = d.u8()
	m.Base = d.optionalCID()
	m.Size = d.u32()
	if m.Size > MaxBlockSize {
		d.fail(tooLong("decoded block", uint64(m.Size), MaxBlockSize))
	}
}

func (m *EncodedBlock) data() *[]byte { return &m.Data }

func (m *PeerExchange) encode(e encoder) encoder {
	e = e.cid(m.Root).length(len(m.Peers))
	for _, p := range m.Peers {
		e = e.bytes(p.ID).length(len(p.Addrs))
		for _, a := range p.Addrs {
			e = e.bytes(a)
		}
	}
	return e
}

func (m *PeerExchange) decode(d *decoder) {
	addr := func() []byte { return d.bytes("address", MaxAddrSize) }
	m.Root = d.cid()
	m.Peers = list(d, "peer list", MaxPeers, 2*lengthSize, func() Peer {
		return Peer{
			ID:    d.bytes("peer ID", MaxPeerIDSize),
			Addrs: list(d, "address list", MaxAddrs, lengthSize, addr),
		}
	})
}

func (m *Join) encode(e encoder) encoder { return e.cid(m.Root).bool(m.Fetching) }
func (m *Join) decode(d *decoder) {
	m.Root = d.cid()
	m.Fetching = d.bool()
}

func (m *Leave) encode(e encoder) encoder { return e.cid(m.Root) }
func (m *Leave) decode(d *decoder)        { m.Root = d.cid() }

func (m *Bases) encode(e encoder) encoder {
	e = e.length(len(m.Pairs))
	for _, p := range m.Pairs {
		e = e.cid(p.CID).cid(p.Base)
	}
	return e
}

func (m *Bases) decode(d *decoder) {
	m.Pairs = list(d, "list of bases", MaxEntries, 2*minCID, func() BasePair {
		return BasePair{CID: d.cid(), Base: d.cid()}
	})
}

func (m *Deadlines) encode(e encoder) encoder {
	e = e.length(len(m.Entries))
	for _, entry := range m.Entries {
		e = e.cid(entry.CID).u64(entry.Millis)
	}
	return e
}

func (m *Deadlines) decode(d *decoder) {
	m.Entries = list(d, "list of deadlines", MaxEntries, minCID+8, func() Deadline {
		return Deadline{CID: d.cid(), Millis: d.u64()}
	})
}

func (m *Throttled) encode(e encoder) encoder { return e.u64(m.BytesPerSecond) }
func (m *Throttled) decode(d *decoder)        { m.BytesPerSecond = d.u64() }
