package bitswap

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	pb "github.com/ipfs/boxo/bitswap/message/pb"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multihash"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/wire"
)

// The schema is boxo's, and its generated code reads and writes all but the
// blocks. Those are framed here, so that their bytes pass between the stream
// and a pooled buffer without the copies that a generated codec makes.
const (
	fieldWantlist  = 1
	fieldBareBlock = 2 // 1.0.0
	fieldPayload   = 3
	fieldPresence  = 4

	fieldEntry  = 1 // of a wantlist
	fieldPrefix = 1 // of a payload
	fieldData   = 2
)

const (
	maxMessageSize = 4 << 20
	// maxItems bounds the wants, the presences and the blocks of one message.
	// Honest ones, of 40 bytes or more, reach maxMessageSize first.
	maxItems      = 1 << 17
	maxPrefixSize = 32
	maxCIDSize    = 256
)

var prefixV0 = cid.Prefix{Version: 0, Codec: cid.DagProtobuf, MhType: multihash.SHA2_256, MhLength: 32}

type message struct {
	wantlist  *pb.Message_Wantlist
	presences []presence
	blocks    []wire.Block
}

type presence struct {
	cid  cid.Cid
	have bool
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", wire.ErrInvalid, fmt.Sprintf(format, args...))
}

// readMessage returns io.EOF only between messages.
func readMessage(r *bufio.Reader) (*message, error) {
	if _, err := r.Peek(1); err != nil {
		return nil, err
	}
	d := decoder{r: r, left: binary.MaxVarintLen64}
	size, err := d.varint()
	if err != nil {
		return nil, err
	}
	if size > maxMessageSize {
		return nil, invalid("a message of %d bytes; the limit is %d", size, maxMessageSize)
	}
	d.left = int(size)
	if err := d.fields(0, d.field); err != nil {
		return nil, err
	}
	return &d.message, nil
}

// decoder reads one message from a stream, a field at a time.
type decoder struct {
	r     *bufio.Reader
	left  int // bytes of the message not yet read
	items int
	// held is the total capacity of the blocks' pooled buffers. It is bounded, since
	// many tiny blocks would otherwise take far more memory than the message's size.
	held int
	message
}

func truncated(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

func (d *decoder) varint() (uint64, error) {
	var v uint64
	for shift := 0; shift < 64 && d.left > 0; shift += 7 {
		b, err := d.r.ReadByte()
		if err != nil {
			return 0, truncated(err)
		}
		d.left--
		v |= uint64(b&0x7f) << shift
		if b < 0x80 {
			return v, nil
		}
	}
	return 0, invalid("a number does not end")
}

func (d *decoder) fill(b []byte) ([]byte, error) {
	d.left -= len(b)
	_, err := io.ReadFull(d.r, b)
	return b, truncated(err)
}

func (d *decoder) skip(n int) error {
	d.left -= n
	_, err := d.r.Discard(n)
	return truncated(err)
}

// fields reads until end bytes of the message are left. It calls each, which
// must consume the content, for every length-delimited field, and skips others.
func (d *decoder) fields(end int, each func(num protowire.Number, size int) error) error {
	for d.left > end {
		tag, err := d.varint()
		if err != nil {
			return err
		}
		var size uint64
		num, kind := protowire.DecodeTag(tag)
		switch kind {
		case protowire.VarintType:
			_, err = d.varint()
		case protowire.Fixed32Type:
			size = 4
		case protowire.Fixed64Type:
			size = 8
		case protowire.BytesType:
			size, err = d.varint()
		default:
			err = invalid("field %d has wire type %d", num, kind)
		}
		switch {
		case err != nil:
		case d.left < end || size > uint64(d.left-end):
			err = invalid("field %d runs past its message", num)
		case kind == protowire.BytesType:
			err = each(num, int(size))
		default:
			err = d.skip(int(size))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// count adds n to the message's items, and refuses too many.
func (d *decoder) count(n int) error {
	d.items += n
	if d.items > maxItems {
		return invalid("more than %d items in a message", maxItems)
	}
	return nil
}

func (d *decoder) field(num protowire.Number, size int) error {
	if err := d.count(1); err != nil {
		return err
	}
	switch num {
	case fieldWantlist:
		return d.readWantlist(size)
	case fieldPresence:
		return d.readPresence(size)
	case fieldBareBlock:
		data, err := d.readData(size)
		d.blocks = append(d.blocks, wire.Block{Prefix: prefixV0, Data: data, Size: size, WireSize: size})
		return err
	case fieldPayload:
		return d.readPayload(size)
	}
	return d.skip(size)
}

func (d *decoder) readWantlist(size int) error {
	raw, err := d.fill(wire.Alloc(size))
	defer wire.Free(raw)
	if err != nil {
		return err
	}
	for rest := raw; len(rest) > 0; {
		num, _, n := protowire.ConsumeField(rest)
		if n < 0 {
			return invalid("wantlist: %v", protowire.ParseError(n))
		}
		rest = rest[n:]
		if num == fieldEntry {
			if err := d.count(1); err != nil {
				return err
			}
		}
	}
	if size == 0 {
		return nil // boxo puts an empty wantlist in every message
	}
	if d.wantlist == nil {
		d.wantlist = new(pb.Message_Wantlist)
	}
	if err := (proto.UnmarshalOptions{Merge: true, DiscardUnknown: true}).Unmarshal(raw, d.wantlist); err != nil {
		return invalid("wantlist: %v", err)
	}
	return nil
}

func (d *decoder) readPresence(size int) error {
	raw, err := d.fill(wire.Alloc(size))
	defer wire.Free(raw)
	if err != nil {
		return err
	}
	var p pb.Message_BlockPresence
	if err := proto.Unmarshal(raw, &p); err != nil {
		return invalid("presence: %v", err)
	}
	c, err := cid.Cast(p.GetCid())
	if err != nil {
		return invalid("presence: %v", err)
	}
	d.presences = append(d.presences, presence{c, p.GetType() == pb.Message_Have})
	return nil
}

func (d *decoder) readPayload(size int) error {
	b := wire.Block{WireSize: size}
	var prefix []byte
	err := d.fields(d.left-size, func(num protowire.Number, size int) (err error) {
		switch {
		case num == fieldPrefix && size <= maxPrefixSize:
			prefix, err = d.fill(make([]byte, size))
		case num == fieldData:
			b.Data, err = d.readData(size)
		default:
			err = d.skip(size)
		}
		return err
	})
	if err != nil {
		return err
	}
	if b.Prefix, err = cid.PrefixFromBytes(prefix); err != nil {
		return invalid("block prefix: %v", err)
	}
	b.Size = len(b.Data)
	d.blocks = append(d.blocks, b)
	return nil
}

func (d *decoder) readData(size int) ([]byte, error) {
	if size > dag.MaxBlockSize {
		return nil, invalid("a block of %d bytes; the limit is %d", size, dag.MaxBlockSize)
	}
	if d.held > 2*maxMessageSize {
		return d.fill(make([]byte, size))
	}
	data := wire.Alloc(size)
	d.held += cap(data)
	return d.fill(data)
}

// appendBlockHead appends all of a block's field but its last size bytes, which
// are the block.
func appendBlockHead(dst []byte, version protocol.ID, c cid.Cid, size int) []byte {
	if version == v100 || version == unnumbered {
		dst = protowire.AppendTag(dst, fieldBareBlock, protowire.BytesType)
		return protowire.AppendVarint(dst, uint64(size))
	}
	prefix := c.Prefix().Bytes()
	dst = protowire.AppendTag(dst, fieldPayload, protowire.BytesType)
	dst = protowire.AppendVarint(dst, uint64(2+protowire.SizeBytes(len(prefix))+protowire.SizeBytes(size)))
	dst = protowire.AppendBytes(protowire.AppendTag(dst, fieldPrefix, protowire.BytesType), prefix)
	dst = protowire.AppendTag(dst, fieldData, protowire.BytesType)
	return protowire.AppendVarint(dst, uint64(size))
}

// appendFields appends m's fields. Protobuf lets them be joined to others.
func appendFields(dst []byte, m *pb.Message) []byte {
	dst, err := proto.MarshalOptions{}.MarshalAppend(dst, m)
	if err != nil {
		panic(err) // the schema has no strings and no required fields
	}
	return dst
}

// writeMessage writes one message whose content is head and then tail.
func writeMessage(w io.Writer, head, tail []byte) error {
	framed := wire.Alloc(binary.MaxVarintLen64 + len(head))
	defer wire.Free(framed)
	start := binary.AppendUvarint(framed[:0], uint64(len(head)+len(tail)))
	start = append(start, head...)
	if _, err := w.Write(start); err != nil {
		return err
	}
	_, err := w.Write(tail)
	return err
}
