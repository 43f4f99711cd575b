package message

import "github.com/ipfs/go-cid"

const (
	// MaxSignatureSize is room for the largest RSA key that libp2p takes.
	MaxSignatureSize = 1 << 10
	// MaxReasonSize bounds a Receipt's text.
	MaxReasonSize = 8 << 10
)

// Seal comes just before a Gradient, and vouches for it.
type Seal struct {
	// Count is how many gradients the sender has for the round.
	Count uint32
	// Content, unless cid.Undef, is a UnixFS file that holds the Gradient's data,
	// which is then left empty.
	Content   cid.Cid
	Signature []byte
}

// Receipt answers a sealed Gradient.
type Receipt struct {
	Status uint8
	Reason string
}

// The statuses of a Receipt.
const (
	Stored uint8 = iota
	AlreadyHeld
	Refused
)

func (*Seal) Type() Type    { return TypeSeal }
func (*Receipt) Type() Type { return TypeReceipt }

func (m *Seal) encode(e encoder) encoder {
	return e.u32(m.Count).optionalCID(m.Content).bytes(m.Signature)
}

func (m *Seal) decode(d *decoder) {
	m.Count = d.u32()
	m.Content = d.optionalCID()
	m.Signature = d.bytes("signature", MaxSignatureSize)
}

func (m *Receipt) encode(e encoder) encoder { return e.u8(m.Status).string(m.Reason) }
func (m *Receipt) decode(d *decoder) {
	m.Status = d.u8()
	m.Reason = d.string("reason", MaxReasonSize)
}
