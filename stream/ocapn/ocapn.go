// Package ocapn implements the draft of the OCapN Stream Protocol, version 0.1.0,
// and as much of CapTP as it needs: Endo's JSON messages in netstrings, not Syrup.
//
// A [Conn] lets each side call the objects that the other has passed to it, and no
// others. A stream is two chains of promises: a [Stream] initiates one and sets its
// pace, and a [Responder] answers each of its nodes from an [Iterator].
//
// A connection is always being read, so that no stream can hold up another. What has
// arrived and has not been used counts against [Config.MaxUnread].
//
// # Values
//
// What arrives is nil, [Undefined], a bool, float64, string, *big.Int, []any,
// map[string]any, [Symbol], [Tagged], [*Error], [*Ref], [*Promise], or an [*Object]
// that has come back. All but a promise can be sent. So can any error, and any other
// value as encoding/json has it, which makes a base64 string of a []byte.
package ocapn

import (
	"cmp"
	"context"
	"errors"
	"time"
)

const (
	maxDepth = 64
	// maxDigits bounds a bigint, which takes quadratic time to read.
	maxDigits = 4096
	// maxAnswers is how many returned answers can still be called. A peer calls one
	// only until its return arrives, but may never say that it is done with it.
	maxAnswers   = 1024
	maxErrorText = 4096
)

// Config holds a connection's limits. A zero field takes its default. A peer that
// passes a limit is disconnected.
type Config struct {
	// MaxMessage bounds a message, in either direction: 1 MiB.
	MaxMessage int
	// MaxUnread bounds the memory of running calls' arguments and of settled promises
	// that have not been awaited: 16 MiB.
	MaxUnread int
	// MaxCalls bounds the peer's running calls, of which each stream is one: 1,024.
	MaxCalls int
	// MaxSlots bounds the objects and pending promises of each side: 16,384.
	MaxSlots int
	// WriteTimeout is how long the peer may take to accept a message: 2 minutes. A
	// call's context does not interrupt a write.
	WriteTimeout time.Duration
}

func (c Config) withDefaults() Config {
	c.MaxMessage = cmp.Or(c.MaxMessage, 1<<20)
	c.MaxUnread = cmp.Or(c.MaxUnread, 16<<20)
	c.MaxCalls = cmp.Or(c.MaxCalls, 1<<10)
	c.MaxSlots = cmp.Or(c.MaxSlots, 1<<14)
	c.WriteTimeout = cmp.Or(c.WriteTimeout, 2*time.Minute)
	return c
}

// ErrDisconnected matches every error that the end of a connection causes.
var ErrDisconnected = errors.New("the connection has ended")

// Undefined is JavaScript's undefined, as nil is its null.
type Undefined struct{}

// MarshalJSON gives null.
func (Undefined) MarshalJSON() ([]byte, error) { return []byte("null"), nil }

// Symbol is a passable symbol, by its name.
type Symbol string

// Tagged is a tagged value, such as a pattern of @endo/patterns.
type Tagged struct {
	Tag     string
	Payload any
}

// Error is an error that the peer sent, or with which it rejected a promise.
type Error struct{ Name, Message string }

func (e *Error) Error() string { return e.Message }

// Method answers a call. Calls run concurrently, each with a context that ends when
// it returns or the connection ends. A promise in args is good for as long.
type Method func(ctx context.Context, args []any) (any, error)

// Object is a capability of this side: passing it lets the peer call it. It must not
// change once it has been passed.
type Object struct {
	// Name tells the peer what the object claims to be.
	Name    string
	Methods map[string]Method
	// Streams holds the methods that start a stream: by convention "stream", or
	// "streamBase64" for bytes.
	Streams map[string]Responder
}
