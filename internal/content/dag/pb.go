package dag

import (
	"errors"
	"fmt"

	"github.com/ipfs/go-cid"
	"google.golang.org/protobuf/encoding/protowire"
)

// Field numbers of dag-pb's PBNode and PBLink.
const (
	pbData  = 1
	pbLinks = 2

	linkHash  = 1
	linkName  = 2
	linkTsize = 3
)

var errTooManyLinks = fmt.Errorf("more than %d links", MaxLinks)

// field is one protobuf field: value for a varint, bytes for a delimited one.
type field struct {
	num   protowire.Number
	typ   protowire.Type
	value uint64
	bytes []byte
}

// nextField splits the first field off b.
func nextField(b []byte) (f field, rest []byte, err error) {
	var n int
	f.num, f.typ, n = protowire.ConsumeTag(b)
	if n < 0 {
		return f, nil, protowire.ParseError(n)
	}
	b = b[n:]
	switch f.typ {
	case protowire.VarintType:
		f.value, n = protowire.ConsumeVarint(b)
	case protowire.BytesType:
		f.bytes, n = protowire.ConsumeBytes(b)
	case protowire.Fixed32Type, protowire.Fixed64Type:
		n = protowire.ConsumeFieldValue(f.num, f.typ, b)
	default:
		return f, nil, fmt.Errorf("field %d has wire type %d", f.num, f.typ)
	}
	if n < 0 {
		return f, nil, protowire.ParseError(n)
	}
	return f, b[n:], nil
}

// decodePB returns a dag-pb block's links, and its data as a subslice: nil when
// it has none.
func decodePB(block []byte) (links []Link, data []byte, err error) {
	var f field
	count := 0
	linksEnded := false
	for b := block; len(b) > 0; {
		if f, b, err = nextField(b); err != nil {
			return nil, nil, err
		}
		switch {
		case f.typ == protowire.BytesType && f.num == pbData && data == nil:
			data = f.bytes
			linksEnded = count > 0
		case f.typ == protowire.BytesType && f.num == pbLinks && !linksEnded:
			count++
		default:
			return nil, nil, fmt.Errorf("unexpected field %d", f.num)
		}
	}
	if count == 0 {
		return nil, data, nil
	}
	if count > MaxLinks {
		return nil, nil, errTooManyLinks
	}
	links = make([]Link, 0, count)
	for b := block; len(links) < count; {
		f, b, _ = nextField(b) // the first pass found every field well formed
		if f.num != pbLinks {
			continue
		}
		l, err := decodeLink(f.bytes)
		if err != nil {
			return nil, nil, fmt.Errorf("link %d: %w", len(links), err)
		}
		links = append(links, l)
	}
	return links, data, nil
}

func decodeLink(b []byte) (l Link, err error) {
	var f field
	for last := protowire.Number(0); len(b) > 0; last = f.num {
		if f, b, err = nextField(b); err != nil {
			return l, err
		}
		switch {
		case f.num <= last:
			return l, fmt.Errorf("field %d is out of order", f.num)
		case f.num == linkHash && f.typ == protowire.BytesType:
			if l.CID, err = cid.Cast(f.bytes); err != nil {
				return l, err
			}
		case f.num == linkName && f.typ == protowire.BytesType:
			l.Name = string(f.bytes)
		case f.num == linkTsize && f.typ == protowire.VarintType:
			l.Tsize = f.value
		default:
			return l, fmt.Errorf("unexpected field %d", f.num)
		}
	}
	if !l.CID.Defined() {
		return l, errors.New("it has no CID")
	}
	return l, nil
}
