package aqueduct

import (
	"context"
	"errors"
	"io"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

func TestHeadersAreExchangedAndCanRefuse(t *testing.T) {
	simulate(t, func(l *lab) {
		l.serve(ServerConfig{Connections: 1, Greet: func(h Headers) (Headers, error) {
			if h.Get("name") == "" {
				return nil, errors.New("who\x1b is it?")
			}
			return Headers{{"hello", h.Get("name")}}, nil
		}})
		c, _ := l.dial(Config{})
		_, err := c.PeerHeaders(l.Context())
		l.wantCode(err, Refused, "is it?")
		if strings.Contains(err.Error(), "\x1b") {
			t.Errorf("%q is not plain text", err)
		}
		c, _ = l.dial(Config{Headers: Headers{{"name", "one"}, {"name", "two"}}})
		if h, err := c.PeerHeaders(l.Context()); h.Get("hello") != "one" || c.RemoteAddr().String() != l.far.LocalAddr().String() {
			t.Errorf("got %v, %v", h, err)
		}
		c, _ = l.dial(Config{})
		_, err = c.PeerHeaders(l.Context())
		l.wantCode(err, LimitExceeded, "1 connections")
	})
}

func TestOneshotsGoBothWaysAndCarryOneMessage(t *testing.T) {
	simulate(t, func(l *lab) {
		s, r := l.pair(Limits{})
		out, in := NewSender(Oneshot), NewOneshotReceiver()
		l.send(s, "", out, in)
		l.send(out, "there")
		_, err := out.Send(l.Context(), nil)
		l.want(err, ErrFinished)
		m := l.recv(r, "")
		if m.Attachments() != 2 || m.Sender(0) != nil || m.Receiver(2) != nil {
			t.Fatal("the attachments are not what was sent")
		}
		theirs := m.Receiver(0)
		l.recv(theirs, "there")
		l.wantEnd(theirs, io.EOF)
		l.send(m.Sender(1), "back")
		l.recv(in, "back")
		l.wantEnd(in, io.EOF)
		l.check(out.Wait(l.Context()))
		l.wantEnds(1, s.conn, r.conn)
	})
}

func TestEachWayOfDroppingAnAttachmentHasItsError(t *testing.T) {
	for name, c := range map[string]struct {
		drop                 func(*lab, *Sender, *Receiver)
		toSender, toReceiver error
	}{
		"released untaken":   {func(l *lab, _ *Sender, r *Receiver) { l.recv(r, "").Release() }, ErrClosed, ErrCancelled},
		"in a closed queue":  {func(_ *lab, _ *Sender, r *Receiver) { r.Close() }, ErrClosed, ErrCancelled},
		"in a cancelled one": {func(_ *lab, s *Sender, _ *Receiver) { s.Cancel() }, ErrLost, ErrLost},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(l *lab) {
				s, r := l.pair(Limits{})
				out, in, deeper := NewSender(Ordered), NewReceiver(), NewReceiver()
				l.send(s, "", out, in)
				l.check(l.send(out, "", deeper).Wait(l.Context()))
				c.drop(l, s, r)
				l.want(out.Wait(l.Context()), c.toSender)
				l.wantEnd(in, c.toReceiver)
				l.wantEnd(deeper, c.toReceiver)
				s.Finish()
				l.wantEnds(0, s.conn, r.conn)
			})
		})
	}
}

func TestALostDatagramTakesAWholeChainOfChannels(t *testing.T) {
	simulate(t, func(l *lab) {
		s, r := l.pair(Limits{})
		settle()
		s.SetMode(Unreliable)
		chain, last := []*Sender{NewSender(Ordered)}, NewReceiver()
		l.path.set(1, 0)
		receipts := []*Receipt{l.send(s, "lost", chain[0])}
		time.Sleep(time.Millisecond)
		l.path.set(0, 0)
		for i := range 4 {
			chain = append(chain, NewSender(Mode(i)))
			receipts = append(receipts, l.send(chain[i], "", chain[i+1]))
			if i%2 == 0 {
				chain[i].Finish()
			}
		}
		l.send(chain[4], "", last)
		for i := range chain {
			l.want(receipts[i].Wait(l.Context()), ErrLost)
			l.want(chain[i].Wait(l.Context()), ErrLost)
		}
		l.wantEnd(last, ErrLost)
		l.wantEnds(1, s.conn, r.conn)
	})
}

func TestAMessageTooLargeForADatagramIsReliable(t *testing.T) {
	simulate(t, func(l *lab) {
		s, r := l.pair(Limits{})
		s.SetMode(Unreliable)
		fits := strings.Repeat("a", maxDatagram)
		l.send(s, fits)
		l.recv(r, fits)
		l.path.set(1, 0)
		l.send(s, fits+"b")
		settle()
		l.path.set(0, 0)
		l.recv(r, fits+"b")
		if s.next != [2]uint64{1, 1} {
			t.Errorf("the spaces have %v messages", s.next)
		}
	})
}

func TestASlowReaderHoldsBackItsChannelAlone(t *testing.T) {
	simulate(t, func(l *lab) {
		s, r := l.pair(Limits{Queue: 1 << 20, Memory: 1 << 20})
		flood, piece := NewSender(Ordered), make([]byte, 1<<20)
		l.send(s, "", flood)
		slow := l.recv(r, "").Receiver(0)
		ctx, cancel := context.WithTimeout(l.Context(), 2*time.Minute)
		defer cancel()
		var sent atomic.Int32
		go func() {
			for _, err := flood.Send(ctx, piece); err == nil && sent.Add(1) < 40; _, err = flood.Send(ctx, piece) {
				continue
			}
		}()
		_, err := slow.Recv(l.Context())
		l.check(err)
		time.Sleep(time.Minute) // even if QUIC's congestion window has stayed small
		if n := sent.Load(); n < 2 || n > 18 {
			t.Errorf("%d MiB were sent to a reader that took one", n)
		}
		l.send(s, "passes")
		l.recv(r, "passes")
		// The Send that is stuck gives up with half a message written.
		l.want(flood.Wait(l.Context()), ErrCancelled)
		settle()
		l.wantEnd(slow, ErrCancelled)
		l.wantEnds(1, s.conn, r.conn)
	})
}

func TestASenderWaitsForAcksAndLosesNothing(t *testing.T) {
	simulate(t, func(l *lab) {
		s, r := l.pair(Limits{Queue: 10 * overhead})
		ctx, cancel := context.WithTimeout(l.Context(), time.Second)
		defer cancel()
		sent := 0
		for ; sent < 2*maxUnsettled; sent++ {
			if _, err := s.Send(ctx, []byte(strconv.Itoa(sent))); err != nil {
				break
			}
		}
		if sent < maxUnsettled || sent > maxUnsettled+10 {
			t.Fatalf("sent %d messages to nobody", sent)
		}
		s.Finish()
		for i := range sent {
			l.recv(r, strconv.Itoa(i))
		}
		l.wantEnd(r, io.EOF)
		l.check(s.Wait(l.Context()))
	})
}

func TestMisuseIsAnErrorAndHarmsNothing(t *testing.T) {
	simulate(t, func(l *lab) {
		s, r := l.pair(Limits{Message: 10, Channels: 3})
		used, twice := NewReceiver(), NewReceiver()
		l.wantEnd(used, errUnattached)
		l.send(s, "first", used)
		for want, attach := range map[string][]End{
			"0 has been attached": {used}, "channels open": {twice, NewReceiver()}, "the limits are": make([]End, maxAttachments+1),
		} {
			if _, err := s.Send(l.Context(), nil, attach...); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
		if _, err := s.Send(l.Context(), make([]byte, 11)); err == nil {
			t.Error("sent a message above the limit")
		}
		l.check(l.send(s, "second", twice).Wait(l.Context()))
		l.check(s.conn.CloseWithError(NoError, "bye"))
		settle()
		l.recv(r, "first")
		l.recv(r, "second")
		_, err := r.Recv(l.Context())
		l.wantCode(err, NoError, "bye")
	})
}
