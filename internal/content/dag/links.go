package dag

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/ipfs/go-cid"
)

// Link points from one block to another.
type Link struct {
	Name  string // in a Shard, without its hexadecimal prefix
	CID   cid.Cid
	Tsize uint64 // what the author claims the linked blocks weigh; unchecked
	Size  int64  // of a File's link: the file bytes under it
	Shard bool   // of a Shard's link: it leads to a further shard, not to an entry
}

// The codecs json and cbor, whose blocks link to nothing, whatever they hold.
const (
	plainJSON = 0x0200
	plainCBOR = 0x51
)

// Links returns the links of a raw, json, cbor, dag-pb, dag-cbor or dag-json block, in
// order and with repeats. It does not interpret UnixFS: Size and Shard stay
// zero and names are as stored. Nothing in the result aliases data.
func Links(c cid.Cid, data []byte) ([]Link, error) {
	if err := checkSize(c, data); err != nil {
		return nil, err
	}
	var links []Link
	var err error
	switch c.Type() {
	case cid.Raw, plainJSON, plainCBOR:
	case cid.DagProtobuf:
		links, _, err = decodePB(data)
	case cid.DagCBOR:
		links, err = cborLinks(data)
	case cid.DagJSON:
		links, err = jsonLinks(data)
	default:
		return nil, fmt.Errorf("block %s has codec 0x%x; links are followed only in raw, json, cbor, dag-pb, dag-cbor and dag-json blocks", c, c.Type())
	}
	if err != nil {
		return nil, fmt.Errorf("block %s is malformed: %w", c, err)
	}
	return links, nil
}

// CBOR's major types, and the one tag that dag-cbor allows.
const (
	cborBytes = 2
	cborText  = 3
	cborArray = 4
	cborMap   = 5
	cborTag   = 6

	cborTagCID = 42
)

// cborLinks scans one dag-cbor value. Every length is definite, so it only needs to
// count the items that are still to come. It does not recurse, and deep nesting costs
// nothing.
func cborLinks(b []byte) (links []Link, err error) {
	tagged := false
	for remaining := uint64(1); remaining > 0; remaining-- {
		var major byte
		var arg uint64
		if major, arg, b, err = cborHead(b); err != nil {
			return nil, err
		}
		if major >= cborBytes && major <= cborMap && arg > uint64(len(b)) {
			return nil, io.ErrUnexpectedEOF
		}
		if tagged {
			if major != cborBytes || arg == 0 || b[0] != 0 {
				return nil, errors.New("tag 42 holds no CID")
			}
			c, err := cid.Cast(b[1:arg])
			if err != nil {
				return nil, err
			}
			if links, err = appendLink(links, c); err != nil {
				return nil, err
			}
		}
		tagged = major == cborTag
		switch major {
		case cborBytes, cborText:
			b = b[arg:]
		case cborArray:
			remaining += arg
		case cborMap:
			remaining += 2 * arg
		case cborTag:
			if arg != cborTagCID {
				return nil, fmt.Errorf("tag %d is not allowed in dag-cbor", arg)
			}
			remaining++
		}
	}
	if len(b) > 0 {
		return nil, errors.New("bytes follow the value")
	}
	return links, nil
}

func cborHead(b []byte) (major byte, arg uint64, rest []byte, err error) {
	if len(b) == 0 {
		return 0, 0, nil, io.ErrUnexpectedEOF
	}
	major = b[0] >> 5
	info := b[0] & 31
	if info < 24 {
		return major, uint64(info), b[1:], nil
	}
	if info > 27 {
		return 0, 0, nil, errors.New("indefinite lengths are not allowed in dag-cbor")
	}
	end := 1 + 1<<(info-24)
	if len(b) < end {
		return 0, 0, nil, io.ErrUnexpectedEOF
	}
	for _, x := range b[1:end] {
		arg = arg<<8 | uint64(x)
	}
	return major, arg, b[end:], nil
}

// jsonLinks finds each {"/": "CID"}, which is four tokens in a row.
func jsonLinks(b []byte) (links []Link, err error) {
	if !json.Valid(b) { // also bounds the nesting
		return nil, errors.New("not JSON")
	}
	dec := json.NewDecoder(bytes.NewReader(b))
	dec.UseNumber()
	var before [3]json.Token
	for {
		tok, err := dec.Token()
		if errors.Is(err, io.EOF) {
			return links, nil
		} else if err != nil {
			return nil, err
		}
		text, isText := before[2].(string)
		if isText && before[0] == json.Delim('{') && before[1] == "/" && tok == json.Delim('}') {
			// Some multibases decode in quadratic time.
			if len(text) > MaxNameLen {
				return nil, fmt.Errorf("a link is longer than %d bytes", MaxNameLen)
			}
			c, err := cid.Decode(text)
			if err != nil {
				return nil, err
			}
			if links, err = appendLink(links, c); err != nil {
				return nil, err
			}
		}
		before = [3]json.Token{before[1], before[2], tok}
	}
}

func appendLink(links []Link, c cid.Cid) ([]Link, error) {
	if len(links) == MaxLinks {
		return nil, errTooManyLinks
	}
	return append(links, Link{CID: c}), nil
}
