package ocapn

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"
)

// pair is two ends of a connection, of which the server offers an object.
type pair struct {
	*testing.T
	client, server *Conn
	ref            *Ref
}

func connected(t *testing.T, o *Object, test func(pair)) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		p := pair{T: t, client: NewConn(t.Context(), near, nil, Config{}), server: NewConn(t.Context(), far, o, Config{})}
		defer p.client.Close()
		defer p.server.Close()
		var err error
		if p.ref, err = p.client.Bootstrap(t.Context()); err != nil {
			t.Fatal(err)
		}
		test(p)
		time.Sleep(time.Second)
		for _, c := range []*Conn{p.client, p.server} {
			c.mu.Lock()
			if c.ctx.Err() == nil && len(c.promises)+len(c.answers)+c.calls+c.unread != 0 {
				t.Errorf("left %d promises, %d answers, %d calls and %d bytes", len(c.promises), len(c.answers), c.calls, c.unread)
			}
			c.mu.Unlock()
		}
	})
}

// counter yields 1 to 3, and keeps a log. The values "stop" and "fail" end it early.
type counter struct {
	mu       sync.Mutex
	n, limit int
	log      []string
}

func (c *counter) note(format string, args ...any) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.log = append(c.log, fmt.Sprintf(format, args...))
}

func (c *counter) String() string {
	synctest.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	return strings.Join(c.log, " ")
}

func (c *counter) Next(_ context.Context, v any) (any, bool, error) {
	c.note("%v", v)
	c.n++
	switch {
	case v == "fail":
		return nil, false, errors.New("failed")
	case v == "stop":
		return "stopped", true, nil
	case c.n > c.limit:
		return "all", true, nil
	}
	return c.n, false, nil
}

func (c *counter) Close(v any, cause error) error {
	c.note("close(%v,%v)", v, cause)
	if v == "badly" {
		return errors.New("cannot close")
	}
	return nil
}

func (c *counter) object(buffer int) *Object {
	return NewStream(Responder{Buffer: buffer, Open: func(context.Context) (Iterator, error) { c.note("open"); return c, nil }}, nil, nil)
}

func TestEveryEnding(t *testing.T) {
	for name, c := range map[string]struct {
		writer        bool
		buffer, ahead int
		script        string // values to send, close:VALUE or throw:TEXT
		got, log      string
	}{
		"normal":                     {script: "a b c d e", got: "1 2 3 all. all.", log: "open a b c d close({},<nil>)"},
		"early from the initiator":   {script: "a close:bye b", got: "1 {}. {}.", log: "open a close(bye,<nil>)"},
		"early from the responder":   {script: "a stop", got: "1 stopped.", log: "open a stop close({},<nil>)"},
		"immediate":                  {script: "close:bye", got: "{}."},
		"immediate, though eager":    {ahead: 2, script: "close:bye", got: "{}."},
		"the responder's error":      {script: "a fail b", got: "1 failed! failed!", log: "open a fail close({},failed)"},
		"the initiator's error":      {script: "a throw:no", got: "1 no!", log: "open a close({},no)"},
		"an error at once":           {script: "throw:no", got: "no!"},
		"an error in closing":        {script: "a close:badly", got: "1 cannot close!", log: "open a close(badly,<nil>)"},
		"credit after the end":       {buffer: 9, script: "a b c d", got: "1 2 3 all.", log: "open {} {} {} {} close({},<nil>)"},
		"early, with a buffer":       {buffer: 2, script: "a close:bye", got: "1 {}.", log: "open {} a close(bye,<nil>)"},
		"an eager responder":         {ahead: 1, script: "a b close:bye", got: "1 2 {}.", log: "open {} a b close(bye,<nil>)"},
		"a writer":                   {writer: true, script: "a b close:end", got: "1 2 {}.", log: "open a b close(end,<nil>)"},
		"a writer with a buffer":     {writer: true, buffer: 3, script: "a b c close:end", got: "{} {} 1 {}.", log: "open a b c close(end,<nil>)"},
		"a writer that is cut short": {writer: true, buffer: 3, script: "stop b c", got: "{} {} stopped.", log: "open stop close({},<nil>)"},
		"a writer's late error":      {writer: true, buffer: 9, script: "a fail c close:end", got: "{} {} {} failed!", log: "open a fail close({},failed)"},
	} {
		t.Run(name, func(t *testing.T) {
			it := &counter{limit: 3}
			connected(t, it.object(c.ahead), func(p pair) {
				s := NewReader(p.ref, c.buffer)
				if c.writer {
					s = NewWriter(p.ref, c.buffer)
				}
				var got []string
				for step := range strings.FieldsSeq(c.script) {
					var v any
					var err error
					done := true
					switch verb, arg, _ := strings.Cut(step, ":"); verb {
					case "close":
						v, err = s.Close(p.Context(), arg)
					case "throw":
						v, err = s.Throw(p.Context(), errors.New(arg))
					default:
						v, done, err = s.Next(p.Context(), step)
					}
					switch {
					case err != nil:
						got = append(got, err.Error()+"!")
					case done:
						got = append(got, fmt.Sprint(v, "."))
					default:
						got = append(got, fmt.Sprint(v))
					}
				}
				if got := strings.Join(got, " "); got != c.got || it.String() != c.log {
					p.Errorf("got %q, and the responder saw %q", got, it)
				}
			})
		})
	}
}

func TestAProducerRunsAheadByBothBuffersAndNoMore(t *testing.T) {
	it := &counter{limit: 1000}
	connected(t, it.object(3), func(p pair) {
		s := NewReader(p.ref, 5)
		for read := range 20 {
			_, _, err := s.Next(p.Context(), nil)
			if made := len(strings.Fields(it.String())) - 1; err != nil || made != read+5+3 {
				p.Fatalf("%d are made with %d read: %v", made, read, err)
			}
		}
		_, _ = s.Close(p.Context(), nil)
	})
}

type countedZeros struct{ atomic.Int64 }

func (z *countedZeros) Read(p []byte) (int, error) {
	clear(p)
	z.Add(int64(len(p)))
	return len(p), nil
}

func TestAWriterWaitsForASlowConsumerWhileOtherCallsGoOn(t *testing.T) {
	from := &countedZeros{}
	sink := func(_ context.Context, r io.ReadCloser) error {
		time.Sleep(time.Hour)
		_, err := io.Copy(io.Discard, r)
		return err
	}
	connected(t, NewSink(sink), func(p pair) {
		written := make(chan struct{})
		go func() {
			defer close(written)
			if err := WriteBytes(p.Context(), p.ref, 4, io.LimitReader(from, 100*chunkSize)); err != nil {
				p.Error(err)
			}
		}()
		synctest.Wait()
		if v, err := p.ref.Call(p.Context(), "yieldPattern"); v != (Undefined{}) || from.Load() != 4*chunkSize {
			p.Errorf("%v, %v, with %d chunks read", v, err, from.Load()/chunkSize)
		}
		<-written
	})
}

func TestBytesCrossWholeOrWithAnError(t *testing.T) {
	for _, size := range []int{0, 1, chunkSize, 5*chunkSize + 2} {
		for _, end := range []error{io.EOF, fmt.Errorf("broken: %w", io.EOF)} {
			want := make([]byte, size)
			_, _ = rand.NewChaCha8([32]byte{}).Read(want)
			open := func() io.Reader { return io.MultiReader(bytes.NewReader(want), iotest.ErrReader(end)) }
			broken := end != io.EOF //nolint:errorlint // the difference is what is tested
			connected(t, NewSource(func(context.Context) (io.ReadCloser, error) { return io.NopCloser(open()), nil }), func(p pair) {
				if got, err := io.ReadAll(ReadBytes(p.Context(), p.ref, 3)); !bytes.Equal(got, want) || (err != nil) != broken {
					p.Errorf("read %d bytes of %d: %v", len(got), size, err)
				}
			})
			var whole []byte
			connected(t, NewSink(func(_ context.Context, r io.ReadCloser) error {
				got, err := io.ReadAll(r)
				if err == nil {
					whole = got
				}
				return err
			}), func(p pair) {
				if err := WriteBytes(p.Context(), p.ref, 3, open()); (err != nil) != broken || (whole == nil) != broken || !broken && !bytes.Equal(whole, want) {
					p.Errorf("wrote %d bytes of %d: %v", len(whole), size, err)
				}
			})
		}
	}
}

func TestASinkThatStopsEarlyTellsItsWriter(t *testing.T) {
	for why, want := range map[error]string{nil: "short write", errors.New("full"): "full"} {
		connected(t, NewSink(func(context.Context, io.ReadCloser) error { return why }), func(p pair) {
			if err := WriteBytes(p.Context(), p.ref, 4, rand.NewChaCha8([32]byte{})); err == nil || err.Error() != want {
				p.Errorf("got %v, want %s", err, want)
			}
		})
	}
}

func TestALostConnectionIsNoProperEnd(t *testing.T) {
	it := &counter{limit: 1000}
	connected(t, it.object(0), func(p pair) {
		s := NewReader(p.ref, 1)
		_, _, _ = s.Next(p.Context(), "a")
		_ = p.client.transport.Close()
		if _, _, err := s.Next(p.Context(), "b"); !errors.Is(err, ErrDisconnected) || errors.Is(err, io.EOF) || !strings.Contains(it.String(), "close({},"+ErrDisconnected.Error()) {
			p.Errorf("%v, and the responder saw %s", err, it)
		}
	})
}

func TestGivingUpOnAStreamFailsItAtTheResponder(t *testing.T) {
	ended := errors.New("not yet")
	connected(t, NewSink(func(_ context.Context, r io.ReadCloser) error {
		time.Sleep(time.Minute)
		_, ended = io.ReadAll(r)
		return ended
	}), func(p pair) {
		ctx, cancel := context.WithTimeout(p.Context(), time.Second)
		defer cancel()
		err := WriteBytes(ctx, p.ref, 1, strings.NewReader("abc"))
		time.Sleep(time.Hour)
		synctest.Wait()
		if !errors.Is(err, context.DeadlineExceeded) || ended == nil || ended.Error() != err.Error() {
			p.Errorf("%v here, and %v there", err, ended)
		}
	})
}
