package aqueduct

import (
	"context"
	"encoding/hex"
	"errors"
	"io"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
)

// These tests play one side by hand. Channel 0x08 flows to the server and 0x01 to the
// client, and the client made both.

func TestAcksAndNacksOnTheWire(t *testing.T) {
	simulate(t, func(l *lab) {
		r, server, control := l.rawClient(Limits{})
		r.uni("03 00 01 00 01 62")
		r.expect(control, "05 03 00 01 01")
		r.uni("03 00 03 00 01 64")
		r.expect(control, "05 03 00 03 01") // 1 was acked before, and is negative now
		r.uni(versionHex + "03 00 00 00 01 61")
		r.expect(control, "05 01 01")

		r.datagram("03 00 00 00 01 78  03 00 02 00 01 7a")
		r.expect(control, "06 01 01")
		declared := time.Now()
		r.write(control, "04 04")
		r.expect(control, "06 04 00 01 01 01")
		if waited := time.Since(declared); waited < minGrace {
			t.Errorf("nacked after %v", waited)
		}
		r.datagram("03 00 01 00 01 79") // too late: a nack is a promise
		r.check(r.write(control, "07 04").Close())
		settle()
		r.uni("03 00 02 00 01 63")
		r.expect(control, "08 01 01")
		for _, text := range "bdaxzc" {
			l.recv(server.entry, string(text))
		}
		l.wantEnd(server.entry, io.EOF)
		l.wantEnds(0, server)
	})
}

func TestALateMessageMakesAGhostThatNobodySees(t *testing.T) {
	simulate(t, func(l *lab) {
		r, server, _ := l.rawClient(Limits{})
		r.uni("03 00 00 01 08 00")
		inner, real := l.recv(server.entry, "").Receiver(0), r.control(8)
		inner.Close()
		r.expect(real, "08 00")
		real.CancelWrite(codeCancelled)
		l.wantEnds(1, server)

		r.uni("03 08 00 01 01 01 61") // which carries a sender, too
		var ghost *quic.Stream
		for range 2 {
			s, err := r.AcceptStream(l.Context())
			l.check(err)
			if f, _ := controlFrames(s).next(); f.channel == 8 {
				ghost = s
			} else {
				defer r.expectReset(r.write(s, "05 00"), codeLost)
			}
		}
		ghost.CancelWrite(codeLost)
		l.wantEnds(1, server)
		l.wantEnd(inner, ErrClosed)
	})
}

func TestAGhostsControlStreamIsReset(t *testing.T) {
	simulate(t, func(l *lab) {
		r, server, _ := l.rawClient(Limits{})
		r.uni("03 00 00 01 01 00")
		l.send(l.recv(server.entry, "").Sender(0), "", NewSender(Ordered))
		r.expect(r.bidi(versionHex+"02 03"), "04 00")
		r.expectReset(r.bidi("02 03"), codeLost) // a second stream
		r.expectReset(r.bidi("02 0b"), codeLost) // no such channel
		l.wantEnds(3, server)
	})
}

func TestAChannelThatClosedBeforeItWasLostIsReported(t *testing.T) {
	simulate(t, func(l *lab) {
		r, server, _ := l.rawClient(Limits{})
		r.uni("03 00 00 01 01 00")
		outer, control, inner := l.recv(server.entry, "").Sender(0), r.control(1), NewSender(Unreliable)
		outer.SetMode(Unreliable)
		carrier, carried := l.send(outer, "", inner), l.send(inner, "")
		inner.Finish()
		innerControl := r.bidi("02 03")
		r.expect(innerControl, "04 01 07 00")
		l.check(r.write(innerControl, "06 01 01 08 00").Close())
		l.wantEnds(2, server)

		r.write(control, "06 02 00 01")
		s, err := r.AcceptUniStream(l.Context())
		l.check(err)
		r.expect(s, "09 03")
		l.want(carrier.Wait(l.Context()), ErrLost)
		l.want(carried.Wait(l.Context()), ErrLost) // though it was acked
		l.want(inner.Wait(l.Context()), ErrLost)
	})
}

func TestClosedChannelLostFreesAReceiverThatWasNeverClaimed(t *testing.T) {
	simulate(t, func(l *lab) {
		r, server, _ := l.rawClient(Limits{Unclaimed: 1})
		r.uni("03 08 00 00 01 61")
		control := r.control(8)
		r.expect(control, "05 01 01")
		l.check(r.write(control, "07 01").Close())
		r.expect(control, "08 00")

		r.uni("03 10 00 00 01 62") // this one has to wait for its place
		ctx, cancel := context.WithTimeout(l.Context(), time.Second)
		defer cancel()
		_, err := r.AcceptStream(ctx)
		l.want(err, context.DeadlineExceeded)
		r.uni("09 08")
		r.control(0x10).CancelWrite(codeLost)
		l.wantEnds(1, server)
	})
}

func TestACancelWaitsUntilThePeerKnowsTheStream(t *testing.T) {
	for answer, after := range map[string]time.Duration{"05 00": 0, "": resetTimeout} {
		simulate(t, func(l *lab) {
			r, server, _ := l.rawClient(Limits{})
			r.uni("03 00 00 01 01 00")
			l.recv(server.entry, "").Sender(0).Cancel()
			cancelled := time.Now()
			r.expectReset(r.write(r.control(1), answer), codeCancelled)
			if took := time.Since(cancelled); took < after || took > after+time.Second {
				t.Errorf("answered with %q, it reset after %v", answer, took)
			}
		})
	}
}

func TestAMessageBeforeTheHeadersWaitsForThem(t *testing.T) {
	simulate(t, func(l *lab) {
		l.serve(ServerConfig{})
		r := raw{l, l.dialQUIC(Limits{}.withDefaults().quic())}
		r.uni(versionHex + "03 00 00 00 01 61")
		ctx, cancel := context.WithTimeout(l.Context(), time.Second)
		defer cancel()
		_, err := r.AcceptStream(ctx)
		l.want(err, context.DeadlineExceeded)
		r.expect(r.bidi(versionHex+"01 00"), versionHex+"01 00")
		l.recv((<-l.accepted).entry, "a")
	})
}

func TestEveryProtocolErrorClosesTheConnection(t *testing.T) {
	type script func(r raw, server *Conn, entry *quic.Stream)
	uni := func(frames string) script { return func(r raw, _ *Conn, _ *quic.Stream) { r.uni(frames) } }
	bidi := func(frames string) script { return func(r raw, _ *Conn, _ *quic.Stream) { _ = r.bidi(frames).Close() } }
	datagram := func(frames string) script { return func(r raw, _ *Conn, _ *quic.Stream) { r.datagram(frames) } }
	// toReceiver writes on the entrypoint's control stream, between two streams of messages.
	toReceiver := func(before, frames, after string) script {
		return func(r raw, _ *Conn, entry *quic.Stream) {
			r.uni(versionHex + before)
			settle()
			_ = r.write(entry, frames).Close()
			settle()
			if after != "" {
				r.uni(after)
			}
		}
	}
	// toSender answers a sender that has sent two reliable messages.
	toSender := func(frames string) script {
		return func(r raw, server *Conn, _ *quic.Stream) {
			r.uni("03 00 00 01 01 00")
			s := r.recv(server.entry, "").Sender(0)
			r.send(s, "")
			r.send(s, "")
			_ = r.write(r.control(1), frames).Close()
		}
	}
	for name, c := range map[string]struct {
		play script
		code Code
		text string
	}{
		"an empty stream":            {uni(""), ProtocolError, "no frame"},
		"an empty two-way stream":    {bidi(""), ProtocolError, "no frame"},
		"an empty datagram":          {datagram(""), ProtocolError, "no frame"},
		"bytes after a frame":        {datagram("03 00 00 00 00 ff"), ProtocolError, "unknown frame"},
		"half a payload":             {uni("03 00 00 00 02 61"), ProtocolError, "cut short"},
		"a late Version":             {uni("03 00 00 00 00" + versionHex), ProtocolError, "Version frame is out"},
		"headers twice":              {bidi(versionHex + "01 00"), ProtocolError, "ConnectionControl frame is out"},
		"headers on a one-way":       {uni(versionHex + "01 00"), ProtocolError, "ConnectionControl frame is out"},
		"ChannelControl, one-way":    {uni("02 03"), ProtocolError, "ChannelControl frame is out"},
		"ChannelControl, second":     {toReceiver("", "02 03", ""), ProtocolError, "ChannelControl frame is out"},
		"ChannelControl by a minter": {bidi("02 08"), ProtocolError, "that its sender made"},
		"a message, two-way":         {bidi("03 00 00 00 00"), ProtocolError, "Message frame is out"},
		"a message, upstream":        {uni("03 01 00 00 00"), ProtocolError, "direction"},
		"a message twice":            {uni("03 00 00 00 00 03 00 00 00 00"), ProtocolError, "came twice"},
		"a message past the end":     {toReceiver("", "07 01", "03 00 01 00 00"), ProtocolError, "past its channel's end"},
		"an end before a message":    {toReceiver("03 00 01 00 00", "07 01", ""), ProtocolError, "fewer messages"},
		"two on a oneshot":           {uni("03 04 00 00 00 03 04 01 00 00"), ProtocolError, "oneshot"},
		"a sender attached twice":    {uni("03 00 00 01 01 00 03 00 01 01 01 00"), ProtocolError, "attached twice"},
		"a receiver attached twice":  {uni("03 00 00 02 08 08 00"), ProtocolError, "attached twice"},
		"the server's own channel":   {uni("03 00 00 01 02 00"), ProtocolError, "cannot have made"},
		"the entrypoint attached":    {uni("03 00 00 01 00 00"), ProtocolError, "cannot have made"},
		"SentUnreliable, backwards":  {toSender("04 01"), ProtocolError, "SentUnreliable frame is out"},
		"SentUnreliable, too many":   {toReceiver("", "04 01 04 ffffffffffffffffff01", ""), ProtocolError, "declares more"},
		"AckReliable, backwards":     {toReceiver("", "05 00", ""), ProtocolError, "AckReliable frame is out"},
		"AckNackUnreliable, astray":  {datagram("06 00"), ProtocolError, "AckNackUnreliable frame is out"},
		"FinishSender, backwards":    {toSender("07 00"), ProtocolError, "FinishSender frame is out"},
		"FinishSender, not last":     {toReceiver("", "07 01 04 01", ""), ProtocolError, "SentUnreliable frame is out"},
		"no FinishSender":            {toReceiver("", "04 00", ""), ProtocolError, "without FinishSender"},
		"CloseReceiver, backwards":   {toReceiver("", "08 00", ""), ProtocolError, "CloseReceiver frame is out"},
		"CloseReceiver, not last":    {toSender("08 00 05 00"), ProtocolError, "AckReliable frame is out"},
		"no CloseReceiver":           {toSender("05 00"), ProtocolError, "without CloseReceiver"},
		"an ack twice":               {toSender("05 03 00 01 01 05 01 02"), ProtocolError, "acked twice"},
		"an ack of nothing":          {toSender("05 01 03"), ProtocolError, "not sent"},
		"a nack of nothing":          {toSender("06 02 00 01"), ProtocolError, "not sent"},
		"a loss in a datagram":       {datagram("09 08"), ProtocolError, "ClosedChannelLost frame is out"},
		"a loss after a message":     {uni("03 00 00 00 00 09 08"), ProtocolError, "ClosedChannelLost frame is out"},
		"a loss before a message":    {uni("09 08 03 00 00 00 00"), ProtocolError, "Message frame is out"},
		"a loss of the server's":     {uni("09 02"), ProtocolError, "did not attach"},
		"a huge message":             {uni("03 00 00 00 ffffffffffffffffff01"), LimitExceeded, "the limit is"},
		"too many channels":          {uni("03 00 00 04 08 10 18 20 00"), LimitExceeded, "channels are open"},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(l *lab) {
				r, server, entry := l.rawClient(Limits{Channels: 2})
				c.play(r, server, entry)
				settle()
				l.wantCode(context.Cause(r.Context()), c.code, c.text)
			})
		})
	}
}

func TestABadGreetingClosesTheConnection(t *testing.T) {
	for name, c := range map[string]struct {
		play func(raw)
		text string
	}{
		"no Version":   {func(r raw) { r.bidi("01 00") }, "out of place"},
		"twice":        {func(r raw) { r.bidi(versionHex + "01 00 01 00") }, "out of place"},
		"finished":     {func(r raw) { _ = r.bidi(versionHex + "01 00").Close() }, "control stream ended"},
		"reset":        {func(r raw) { s := r.bidi(versionHex + "01 00"); settle(); s.CancelWrite(0) }, "control stream ended"},
		"silence":      {func(raw) { time.Sleep(greetingTimeout) }, "no headers"},
		"no datagrams": {func(raw) {}, "datagrams"},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(l *lab) {
				l.serve(ServerConfig{})
				r := raw{l, l.dialQUIC(&quic.Config{EnableDatagrams: name != "no datagrams"})}
				c.play(r)
				settle()
				l.wantCode(context.Cause(r.Context()), ProtocolError, c.text)
			})
		})
	}
}

func TestAClientNamesItsProtocolUntilItIsAnswered(t *testing.T) {
	simulate(t, func(l *lab) {
		identity, _ := SelfSigned()
		transport := &quic.Transport{Conn: l.far}
		listener, err := transport.Listen(withALPN(identity), Limits{}.withDefaults().quic())
		l.check(err)
		defer func() { l.check(errors.Join(listener.Close(), transport.Close())) }()
		client, entry := l.dial(Config{Headers: Headers{{"k", "v"}}})
		entry.SetMode(Unordered)
		l.send(entry, "a", NewReceiver(), NewSender(Ordered), NewOneshotReceiver(), NewSender(Oneshot), NewReceiver())
		q, err := listener.Accept(l.Context())
		l.check(err)
		r := raw{l, q}
		control, err := q.AcceptStream(l.Context())
		l.check(err)
		r.expect(control, versionHex+"01 04 016b 0176")
		r.write(control, versionHex+"01 00")
		settle()
		l.send(entry, "b")
		for _, want := range []string{versionHex + "03 00 00 05 01 08 05 04 09 01 61", "03 00 01 00 01 62"} {
			s, err := q.AcceptUniStream(l.Context())
			l.check(err)
			r.expect(s, want)
		}
		r.bidi(versionHex + "01 00")
		settle()
		l.wantCode(client.err(), ProtocolError, "ConnectionControl frame is out")
	})
}

// Whatever a client sends, the server ends with no more than its limits allow.
func FuzzServer(f *testing.F) {
	f.Add(unhex("03 00 00 02 01 08 01 61 03 08 00 00 00"), unhex("03 00 00 00 00"), unhex("04 02 07 01"))
	f.Add(unhex("09 08"), unhex("03 08 05 01 08 00"), unhex("04 ffffffffffffffffff01"))
	f.Fuzz(func(t *testing.T, stream, datagram, control []byte) {
		simulate(t, func(l *lab) {
			limits := Limits{Message: 100, Memory: 8 * overhead, Channels: 4, Unclaimed: 2}
			r, server, entry := l.rawClient(limits)
			const most = 1000
			r.uni(hex.EncodeToString(stream[:min(len(stream), most)]))
			r.datagram(hex.EncodeToString(datagram[:min(len(datagram), most)]))
			r.write(entry, hex.EncodeToString(control[:min(len(control), most)]))
			settle()
			server.mu.Lock()
			defer server.mu.Unlock()
			if server.held < 0 || server.held > limits.Memory || len(server.ends) > 2*limits.Channels+limits.Unclaimed {
				t.Errorf("it holds %d bytes and %d ends", server.held, len(server.ends))
			}
		})
	})
}
