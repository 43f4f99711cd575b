package aqueduct

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"
)

// channelID holds three flags, and above them an index.
type channelID uint64

const (
	toClient channelID = 1 << iota
	byServer
	oneshot

	flagBits             = 3
	entrypoint channelID = 0
)

type frameType byte

const (
	connectionControl frameType = iota + 1
	channelControl
	message
	sentUnreliable
	ackReliable
	ackNackUnreliable
	finishSender
	closeReceiver
	closedChannelLost

	version frameType = 239
)

func (t frameType) String() string {
	if t == version {
		return "Version"
	}
	return [...]string{
		"ConnectionControl", "ChannelControl", "Message", "SentUnreliable", "AckReliable", "AckNackUnreliable",
		"FinishSender", "CloseReceiver", "ClosedChannelLost",
	}[t-1]
}

const (
	magic        = "\x50\x5f\xa6\x60\x0f\x40\x8eAQUEDUCT"
	draftVersion = "0.0.0-AFTER"

	maxVersionBytes = 64
	maxRunBytes     = 128 << 10
)

// frame is any frame. A Message's payload is not part of it, so that room can be
// found for that before it is read.
type frame struct {
	kind    frameType
	channel channelID
	// number is a message's number, or a count of messages.
	number   uint64
	attached []channelID
	size     uint64 // of the payload
	headers  Headers
	// runs holds the lengths of ranges, positive and negative by turns.
	runs []uint64
}

func appendArray[T string | []byte](b []byte, array T) []byte {
	return append(binary.AppendUvarint(b, uint64(len(array))), array...)
}

func appendInts[T ~uint64](b []byte, ints []T) []byte {
	var array []byte
	for _, n := range ints {
		array = binary.AppendUvarint(array, uint64(n))
	}
	return appendArray(b, array)
}

func (f frame) append(b []byte) []byte {
	b = append(b, byte(f.kind))
	switch f.kind {
	case version:
		return appendArray(append(b, magic...), draftVersion)
	case connectionControl:
		return appendArray(b, f.headers.encode())
	case channelControl, closedChannelLost:
		return binary.AppendUvarint(b, uint64(f.channel))
	case message:
		b = binary.AppendUvarint(binary.AppendUvarint(b, uint64(f.channel)), f.number)
		return binary.AppendUvarint(appendInts(b, f.attached), f.size)
	case sentUnreliable, finishSender:
		return binary.AppendUvarint(b, f.number)
	default:
		return appendInts(b, f.runs)
	}
}

func (h Headers) encode() (b []byte) {
	for _, header := range h {
		b = appendArray(appendArray(b, header.Key), header.Value)
	}
	return b
}

func (h Headers) check() error {
	for _, header := range h {
		if header.Key == "" || strings.ContainsFunc(header.Key, func(r rune) bool { return r > unicode.MaxASCII }) {
			return fmt.Errorf("the header key %.40q is empty or not ASCII", header.Key)
		}
	}
	if n := len(h.encode()); n > maxHeaderBytes {
		return fmt.Errorf("the headers take %d bytes; the limit is %d", n, maxHeaderBytes)
	}
	return nil
}

type source interface {
	io.Reader
	io.ByteReader
}

// decoder reads the fields of a frame. After an error it reads nothing more.
type decoder struct {
	from source
	err  error
}

func (d *decoder) fail(err error) {
	if d.err == nil {
		d.err = cutShort(err)
	}
}

// cutShort turns an end inside a frame into the violation that it is.
func cutShort(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return violation("a frame is cut short")
	}
	return err
}

func (d *decoder) int() (n uint64) {
	for shift := 0; d.err == nil; shift += 7 {
		b, err := d.from.ReadByte()
		n |= uint64(b&0x7f) << shift
		switch {
		case err != nil:
			d.fail(err)
		case shift == 63 && b > 1:
			d.fail(violation("an integer has more than 64 bits"))
		case shift > 0 && b == 0:
			d.fail(violation("an integer has more bytes than it needs"))
		case b < 0x80:
			return n
		}
	}
	return 0
}

func (d *decoder) bytes(n uint64) []byte {
	if d.err != nil {
		return nil
	}
	b := make([]byte, n)
	_, err := io.ReadFull(d.from, b)
	d.fail(err)
	return b
}

func (d *decoder) array(what string, limit int) []byte {
	n := d.int()
	if n > uint64(limit) {
		d.fail(limitExceeded("%s of %d bytes; the limit is %d", what, n, limit))
	}
	return d.bytes(n)
}

// each calls item until it has read the whole of an array.
func (d *decoder) each(what string, limit int, item func(inner *decoder, left int)) {
	array := bytes.NewReader(d.array(what, limit))
	inner := decoder{array, d.err}
	for inner.err == nil && array.Len() > 0 {
		item(&inner, array.Len())
	}
	d.fail(inner.err)
}

func (d *decoder) headers() (h Headers) {
	var fields []string
	d.each("header data", maxHeaderBytes, func(d *decoder, left int) {
		n := d.int()
		if n > uint64(left) {
			d.fail(io.EOF)
		}
		fields = append(fields, string(d.bytes(n)))
	})
	if len(fields)%2 != 0 {
		d.fail(violation("a header has no value"))
	}
	for ; len(fields) >= 2; fields = fields[2:] {
		h = append(h, Header{fields[0], fields[1]})
	}
	if err := h.check(); err != nil {
		d.fail(violation("%v", err))
	}
	return h
}

func (d *decoder) runs() (runs []uint64) {
	d.each("range data", maxRunBytes, func(d *decoder, left int) {
		n := d.int()
		if n == 0 && (len(runs) > 0 || left == 1) {
			d.fail(violation("a range is empty"))
		}
		runs = append(runs, n)
	})
	return runs
}

// readFrame returns io.EOF only if from ends between frames, an *Error for bytes
// that are no frame, and otherwise from's own error.
func readFrame(from source) (f frame, _ error) {
	kind, err := from.ReadByte()
	if err != nil {
		return f, err
	}
	d := decoder{from: from}
	f.kind = frameType(kind)
	switch f.kind {
	case version:
		if string(d.bytes(uint64(len(magic)))) != magic {
			d.fail(violation("the Version frame's magic is wrong"))
		}
		if v := d.array("a version", maxVersionBytes); string(v) != draftVersion {
			d.fail(violation("version %q is not %s", v, draftVersion))
		}
	case connectionControl:
		f.headers = d.headers()
	case channelControl, closedChannelLost:
		f.channel = channelID(d.int())
	case message:
		f.channel = channelID(d.int())
		f.number = d.int()
		d.each("attachments", maxAttachments*binary.MaxVarintLen64, func(d *decoder, _ int) {
			if len(f.attached) == maxAttachments {
				d.fail(limitExceeded("a message has more than %d attachments", maxAttachments))
			}
			f.attached = append(f.attached, channelID(d.int()))
		})
		f.size = d.int()
	case sentUnreliable, finishSender:
		f.number = d.int()
	case ackReliable, ackNackUnreliable, closeReceiver:
		f.runs = d.runs()
	default:
		d.fail(violation("unknown frame type %d", kind))
	}
	return f, d.err
}

// frames reads one stream or datagram, and passes over a Version at its start.
type frames struct {
	from               source
	started, versioned bool
}

func (fs *frames) next() (frame, error) {
	f, err := readFrame(fs.from)
	first := !fs.started
	fs.started = true
	switch {
	case first && errors.Is(err, io.EOF):
		return f, violation("a stream or datagram has no frame")
	case err != nil || f.kind != version:
		return f, err
	case !first:
		return f, misplaced(f)
	}
	fs.versioned = true
	return fs.next()
}

// end returns nil if no frame follows.
func (fs *frames) end() error {
	f, err := fs.next()
	if err == nil {
		return misplaced(f)
	} else if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func misplaced(f frame) error { return violation("a %v frame is out of place", f.kind) }
