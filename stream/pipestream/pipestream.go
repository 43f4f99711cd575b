// Package pipestream implements draft-krickert-pipestream-01: documents that are
// dehydrated into trees of entities, sent over QUIC, and rehydrated. It has all
// three protocol layers and both ends.
//
// A connection has one originator, the [Client], whose [Part] values hold the PARSE
// stage. The [Server] runs the PROCESS and SINK stages of a [Pipeline]. No sink
// sees a document until every payload in it has matched its checksum, and a
// document is COMPLETE only once its sinks have returned.
//
// docs/reference/pipestream.md states the wire format, and what was decided where the draft
// is silent.
package pipestream

import (
	"context"
	"errors"
	"fmt"

	"github.com/quic-go/quic-go"
)

const alpn = "pipestream/1"

// Status is where an entity stands.
type Status uint8

// The statuses. Those from Yielded on need Layer 2.
const (
	heartbeat Status = iota
	Pending
	Processing
	Complete
	Failed
	AtCheckpoint
	Dehydrating
	Rehydrating
	Yielded
	Deferred
	Retrying
	Skipped
	Abandoned
)

func (s Status) String() string {
	names := [...]string{
		"UNSPECIFIED", "PENDING", "PROCESSING", "COMPLETE", "FAILED", "CHECKPOINT", "DEHYDRATING", "REHYDRATING",
		"YIELDED", "DEFERRED", "RETRYING", "SKIPPED", "ABANDONED",
	}
	if int(s) < len(names) {
		return names[s]
	}
	return fmt.Sprintf("0x%X", uint8(s))
}

// terminal reports whether s resolves an entity, so that the cursor may pass it.
func (s Status) terminal() bool {
	return s == Complete || s == Failed || s == Deferred || s == Skipped || s == Abandoned
}

// Code says why an entity or a connection failed.
type Code uint32

// The draft's codes, and one from its private range.
const (
	NoError Code = iota
	InternalError
	IdleTimeout
	ControlReset
	IntegrityError
	EntityInvalid
	EntityTooLarge
	DepthExceeded
	WindowExceeded
	ScopeInvalid
	ClaimExpired
	ClaimNotFound
	LayerUnsupported

	Unauthorized Code = 0x40
)

// Error is a failure with a code. A stage may return one to choose the code that
// the originator sees; any other error is an InternalError.
type Error struct {
	Code    Code
	Message string
	// Remote is set if the peer said so, in which case Message is the peer's text.
	Remote bool
}

func (e *Error) Error() string {
	return fmt.Sprintf("%s (PipeStream code 0x%02X)", e.Message, uint32(e.Code))
}

func errorf(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

// maxMessage keeps a message within one packet.
const maxMessage = 900

// asError gives err a code, and a message that fits on the wire.
func asError(err error) *Error {
	e := Error{Code: InternalError, Message: err.Error()}
	if coded, ok := errors.AsType[*Error](err); ok {
		e = *coded
	}
	e.Message = validText(e.Message, maxMessage)
	return &e
}

// closedBy says why conn, which has closed, did so.
func closedBy(conn *quic.Conn) error {
	return fromQUIC(context.Cause(conn.Context()))
}

func fromQUIC(err error) error {
	if app, ok := errors.AsType[*quic.ApplicationError](err); ok {
		e := &Error{Code(app.ErrorCode), app.ErrorMessage, app.Remote}
		if e.Message == "" {
			e.Message = "the connection was closed"
		}
		return e
	}
	return err
}
