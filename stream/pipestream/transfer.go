package pipestream

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/quic-go/quic-go"
)

// sourceBuffer is how much of a Source is read at once.
const sourceBuffer = 256 << 10

// transfer sends one entity's payload, as often as the server asks.
type transfer struct {
	*Client
	*outgoing
	// announced is called whenever a header is on its way.
	announced        func()
	wasHeld, resumed bool
}

func (t *transfer) run() (err error) {
	if t.Checksum == nil {
		hash := sha256.New()
		if err := t.copyPayload(hash, 0); err != nil {
			return err
		}
		t.Checksum = hash.Sum(nil)
	}
	var offset int64
	if t.Resume != nil {
		offset, t.resumed, err = t.redeem(*t.Resume)
	} else if t.cfg.AskFirst && t.canAsk() && t.Length > 0 {
		var answer note
		answer, err = t.ask(t.ctx, note{typ: typeHolds, checksums: t.Checksum})
		t.wasHeld = len(answer.data) == 1 && answer.data[0] == 1
	}
	for err == nil {
		if err := t.transmit(offset); err != nil {
			return err
		}
		select {
		case <-t.ctx.Done():
			return nil
		case f := <-t.again:
			offset, err = t.pause(f)
			t.wasHeld = false
		}
	}
	return err
}

// pause waits as f asks, and returns the offset to go on from.
func (t *transfer) pause(f statusFrame) (offset int64, err error) {
	_, validation := decodeToken(f.token)
	stop := Stop{Token: f.token, Reason: f.reason, Validation: validation}
	if f.status == Yielded && t.cfg.Yielded != nil {
		err = t.cfg.Yielded(t.ctx, t.Header, stop)
	} else if !t.wasHeld {
		select {
		case <-time.After(t.policy.RetryDelay):
		case <-t.ctx.Done():
			err = context.Cause(t.ctx)
		}
	}
	if err == nil && f.token != nil && t.canAsk() {
		offset, _, err = t.redeem(stop)
	}
	return offset, err
}

func (t *transfer) redeem(stop Stop) (offset int64, resumed bool, err error) {
	n := note{typ: typeRedeem, claim: stop.Claim, entity: t.ID, scope: t.Scope, checksums: t.Checksum, validation: stop.Validation}
	if stop.Token != nil {
		n.typ = typeResume
		n.token = stop.Token
	}
	answer, err := t.ask(t.ctx, n)
	switch {
	case answer.code == IntegrityError:
		return 0, false, nil
	case answer.offset > t.Length:
		return 0, false, errorf(EntityInvalid, "the server would resume past the payload's end")
	}
	return answer.offset, err == nil, err
}

// transmit sends one stream. If the server stops it, a status will say why.
func (t *transfer) transmit(offset int64) error {
	h := t.Header
	h.held = t.wasHeld
	header, err := h.encode()
	if err != nil {
		return err
	}
	stream, err := t.conn.OpenUniStreamSync(t.ctx)
	if err != nil {
		return fromQUIC(err)
	}
	// Streams go one after another, so that the server has few half-read payloads.
	stream.SetPriority(3, false)
	reset := func() { stream.CancelWrite(quic.StreamErrorCode(InternalError)) }
	stop := context.AfterFunc(t.ctx, reset)
	defer stop()
	_, err = stream.Write(header)
	if err == nil {
		t.announced()
		if !h.held {
			err = t.copyPayload(stream, offset)
		}
	}
	if _, stopped := errors.AsType[*quic.StreamError](err); stopped {
		return nil
	} else if err != nil {
		reset()
		return fromQUIC(err)
	}
	_ = stream.Close() // it fails only if the stream has been stopped
	return nil
}

func (t *transfer) copyPayload(w io.Writer, offset int64) error {
	if t.Source == nil {
		_, err := w.Write(t.Data[offset:])
		return err
	}
	buf := make([]byte, min(sourceBuffer, t.Length-offset))
	for ; offset < t.Length; offset += int64(len(buf)) {
		buf = buf[:min(int64(len(buf)), t.Length-offset)]
		if n, err := t.Source.ReadAt(buf, offset); n < len(buf) {
			return fmt.Errorf("read a payload at byte %d: %w", offset+int64(n), err)
		}
		if _, err := w.Write(buf); err != nil || t.ctx.Err() != nil {
			return cmp.Or(err, context.Cause(t.ctx))
		}
	}
	return nil
}
