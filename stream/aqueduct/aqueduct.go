// Package aqueduct implements the Aqueduct draft, 0.0.0-AFTER, at both ends: channels
// of messages over QUIC, in which a message can carry new channels.
//
// A connection starts with one channel, from client to server. To make another,
// attach a [NewSender] or a [NewReceiver] to a message: the peer finds the opposite
// end in that [Message]. The two sides agree on the fate of every message, which its
// [Receipt] tells. When a message is lost, so are the channels that it carried, and
// theirs in turn.
//
// A channel holds state until it is finished, cancelled, closed or lost, or the
// connection ends. Everything here but a Message is safe for concurrent use.
//
// docs/reference/aqueduct.md states the wire format, and what was decided where the draft is
// silent.
package aqueduct

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode"

	"github.com/quic-go/quic-go"
)

const (
	alpn = "aqueduct/0"

	maxHeaderBytes = 64 << 10
	maxAttachments = 256
	// maxUnsettled is how many of a channel's messages may await their fate. So it
	// is also the most gaps that there can be among those that have arrived.
	maxUnsettled = 4096
	// maxDatagram is the largest message that is sure to fit a packet on any path.
	maxDatagram = 1024

	greetingTimeout = 10 * time.Second
	// resetTimeout is how long a control stream's reset waits for a sign that the peer
	// has read which channel the stream is for.
	resetTimeout = 5 * time.Second
	// A datagram is nacked two round trips after it is declared, within these bounds.
	minGrace, maxGrace = 50 * time.Millisecond, time.Second
)

// How a channel or a message can end, short of success.
var (
	ErrCancelled = errors.New("the sender cancelled the channel")
	ErrClosed    = errors.New("the receiver closed the channel")
	ErrLost      = errors.New("lost in transit")
	// ErrFinished is returned by Send after Finish, or after a oneshot's message.
	ErrFinished = errors.New("the channel is finished")

	errUnattached = errors.New("the channel has not been attached to a message")
)

// Limits bounds what one side of a connection holds. Zero means the default. The
// draft does not negotiate them: a side that is sent more than it allows closes the
// connection with LimitExceeded, unless waiting will do.
type Limits struct {
	// Message is the most bytes in a payload, sent or received: 4 MiB.
	Message int
	// Queue is how many bytes of unread messages one receiver holds: 4 MiB. Beyond
	// that, streams wait and datagrams are nacked.
	Queue int
	// Memory is the same for all of a connection's receivers: 16 MiB. One that is
	// empty, and that Recv is waiting on, always has room for a message.
	Memory int
	// Channels is how many live channels this side may have made: 1,024. The peer
	// may have made twice as many, since their ends outlast its own.
	Channels int
	// Unclaimed is how many receivers may wait for the message that carries them:
	// 256. Beyond that, streams wait and datagrams are nacked.
	Unclaimed int
}

func (l Limits) withDefaults() Limits {
	return Limits{
		Message: cmp.Or(l.Message, 4<<20), Queue: cmp.Or(l.Queue, 4<<20), Memory: cmp.Or(l.Memory, 16<<20),
		Channels: cmp.Or(l.Channels, 1024), Unclaimed: cmp.Or(l.Unclaimed, 256),
	}
}

func (l Limits) quic() *quic.Config {
	return &quic.Config{
		EnableDatagrams: true, HandshakeIdleTimeout: greetingTimeout, KeepAlivePeriod: 10 * time.Second,
		MaxIncomingStreams: int64(2*l.Channels + l.Unclaimed), MaxIncomingUniStreams: int64(2 * l.Channels),
		// One channel that nobody reads takes at most half of the connection's window.
		InitialStreamReceiveWindow: 8 << 20, MaxStreamReceiveWindow: 16 << 20,
		InitialConnectionReceiveWindow: 32 << 20, MaxConnectionReceiveWindow: 32 << 20,
	}
}

func withALPN(c *tls.Config) *tls.Config {
	c = c.Clone()
	if c == nil {
		c = new(tls.Config)
	}
	c.NextProtos = []string{alpn}
	return c
}

// Header is a key, which is ASCII and not empty, with any bytes as its value.
type Header struct{ Key, Value string }

// Headers is what one side says of itself as a connection opens. Keys may repeat.
type Headers []Header

// Get returns the first value of key, or "".
func (h Headers) Get(key string) string {
	for _, header := range h {
		if header.Key == key {
			return header.Value
		}
	}
	return ""
}

// Code says why a connection was closed.
type Code uint64

// The codes. The draft defines none.
const (
	NoError Code = iota
	ProtocolError
	LimitExceeded
	Refused
)

// Error is the closing of a connection by one of its sides.
type Error struct {
	Code    Code
	Message string
	// Remote is set if the peer closed it, in which case Message is the peer's text.
	Remote bool
}

func (e *Error) Error() string {
	side := "this side"
	if e.Remote {
		side = "the peer"
	}
	text := strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return unicode.ReplacementChar
	}, cmp.Or(e.Message, "no reason given"))
	return fmt.Sprintf("%s closed the connection: %s (Aqueduct code %d)", side, text, e.Code)
}

func violation(format string, args ...any) error {
	return &Error{Code: ProtocolError, Message: fmt.Sprintf(format, args...)}
}

func limitExceeded(format string, args ...any) error {
	return &Error{Code: LimitExceeded, Message: fmt.Sprintf(format, args...)}
}
