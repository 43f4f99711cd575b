package pipestream

// These frames are in the draft's private range, for what it has no frame for.
const (
	typeHello  = 0xC0 + iota // token and session; the server replies with session
	typeReport               // from the server, before a status: entity, scope, code, text, data, validation
	typeHolds                // checksums; the answer's data has a byte for each
	typeQuery                // claim or doc; the answer has claim, expiry and validation
	typeRedeem               // claim, entity, scope, checksums, validation; the answer has offset
	typeResume               // the same, with token for claim
	typeAnswer               // to the request of that number: code and text, or as above
)

// note is any of the private frames. They share one numbering of fields.
type note struct {
	typ        byte
	request    uint64
	entity     uint32
	scope      uint16
	code       Code
	text       string
	token      []byte
	session    string
	doc        string
	claim      uint64
	expiry     int64
	validation Validation
	checksums  []byte
	data       []byte
	offset     int64
}

func (n note) appendTo(b []byte) []byte {
	return appendVariable(b, n.typ, message(nil).uint(1, n.request).uint(2, uint64(n.entity)).uint(3, uint64(n.scope)).
		uint(4, uint64(n.code)).text(5, n.text).bytes(6, n.token).text(7, n.session).text(8, n.doc).uint(9, n.claim).
		uint(10, uint64(n.expiry)).bytes(11, n.validation.encode()).bytes(12, n.checksums).bytes(13, n.data).
		uint(14, uint64(n.offset)))
}

func decodeNote(typ byte, b []byte) (note, error) {
	n := note{typ: typ}
	d := new(decoder)
	for f := range d.fields(b) {
		switch f.num {
		case 1:
			n.request = d.u64(f)
		case 2:
			n.entity = d.u32(f)
		case 3:
			n.scope = d.u16(f)
		case 4:
			n.code = Code(d.u32(f))
		case 5:
			n.text = d.text(f)
		case 6:
			n.token = d.bytes(f)
		case 7:
			n.session = d.text(f)
		case 8:
			n.doc = d.text(f)
		case 9:
			n.claim = d.u64(f)
		case 10:
			n.expiry = d.i64(f)
		case 11:
			n.validation = d.validation(d.bytes(f))
		case 12:
			n.checksums = d.bytes(f)
		case 13:
			n.data = d.bytes(f)
		case 14:
			n.offset = d.i64(f)
		}
	}
	return n, d.result()
}

// withError returns n with err, if that is not nil.
func (n note) withError(err error) note {
	if err != nil {
		e := asError(err)
		n.code = max(e.Code, InternalError)
		n.text = e.Message
	}
	return n
}

func (n note) err() error {
	if n.code == NoError {
		return nil
	}
	return &Error{n.code, n.text, true}
}
