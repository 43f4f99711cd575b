package ocapn

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"math/big"
	"net"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unicode/utf8"
)

func subject() *Object {
	o := (&counter{limit: math.MaxInt}).object(0)
	o.Methods["echo"] = func(_ context.Context, args []any) (any, error) { return args, nil }
	o.Methods["huge"] = func(context.Context, []any) (any, error) { return make([]byte, 1<<20), nil }
	o.Methods["hang"] = func(ctx context.Context, _ []any) (any, error) { <-ctx.Done(); return nil, ctx.Err() }
	o.Methods["later"] = func(context.Context, []any) (any, error) { time.Sleep(time.Second); return subject(), nil }
	return o
}

func TestValuesComeBackAsTheyWent(t *testing.T) {
	connected(t, subject(), func(p pair) {
		mine := subject()
		want := []any{
			nil, Undefined{}, true, -1.5, 1e21, math.Inf(-1), "a\"\\\n<模😀\x00\\", new(big.Int).Lsh(big.NewInt(-3), 99), Symbol("@@asyncIterator"),
			Tagged{"match:string", []any{}}, &Error{"RangeError", "far"}, mine, mine, p.ref,
			map[string]any{qclass: "slot"}, map[string]any{qclass: Undefined{}, "b\"": []any{map[string]any{}, Undefined{}}},
		}
		if got, err := p.ref.Call(p.Context(), "echo", want...); !reflect.DeepEqual(got, want) {
			p.Errorf("%v: %v", got, err)
		}
		for method, want := range map[string]string{"huge": "does not fit", "nope": `no method "nope"`, "stream": "nodes"} {
			if _, err := p.ref.Call(p.Context(), method); err == nil || !strings.Contains(err.Error(), want) {
				p.Errorf("%s: %v", method, err)
			}
		}
		made, _ := p.ref.Call(p.Context(), "later")
		made.(*Ref).Release()
		time.Sleep(time.Second)
		synctest.Wait()
		if len(p.server.exports) != 1 {
			p.Errorf("the server holds %d objects", len(p.server.exports))
		}
	})
}

func capdata(body string, slots ...string) string {
	text, _ := json.Marshal(map[string]any{"body": body, "slots": slots})
	return string(text)
}

func frame(format string, args ...any) string {
	return string(appendNetstring(nil, fmt.Appendf(nil, format, args...)))
}

func call(question int, target, body string, slots ...string) string {
	return frame(`{"type":"CTP_CALL","questionID":"q-%d","target":%q,"method":%s}`, question, target, capdata(body, slots...))
}

func credit(id int) string {
	return frame(`{"type":"CTP_RESOLVE","promiseID":"p-%d","res":%s}`, id, capdata(`{"value":0,"promise":`+firstSlot+`}`, fmt.Sprint("p+", id+1)))
}

func repeat(n int, one func(int) string) string {
	var all strings.Builder
	for i := range n {
		all.WriteString(one(i + 1))
	}
	return all.String()
}

const firstSlot = `{"@qclass":"slot","index":0}`

var (
	hello = frame(`{"type":"CTP_BOOTSTRAP","questionID":"q-0"}`)
	small = Config{MaxMessage: 8 << 10, MaxUnread: 32 << 10, MaxCalls: 4, MaxSlots: 16}
)

// converse plays a script, and returns all that is said in answer.
func converse(t *testing.T, script string) (said string) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		c := NewConn(t.Context(), far, subject(), small)
		go func() {
			_, _ = io.WriteString(near, hello)
			synctest.Wait()
			_, _ = io.WriteString(near, script)
			time.Sleep(time.Minute)
			_ = near.Close()
		}()
		text, _ := io.ReadAll(near)
		said, _ = string(text), c.Wait()
		time.Sleep(time.Hour)
	})
	return said
}

func TestWhatAPeerIsTold(t *testing.T) {
	echo := func(args string, slots ...string) string { return call(1, "q-0", `["echo",[`+args+`]]`, slots...) }
	for _, c := range []struct{ script, want string }{
		{call(1, "q-0", `["later",[]]`) + call(2, "q-1", `["echo",["queued"]]`), `"answerID":"q-2","result":{"body":"[\"queued\"]"`},
		{call(1, "q-0", `["nope",[]]`) + call(2, "q-1", `["echo",[]]`), `"q-2","exception":{"body":"{\"@qclass\":\"error\",\"message\":\"Stream has no method`},
		{call(1, "q-1", `["echo",[]]`), "not an object"},
		{call(1, "o-2", `["echo",[]]`), "not an object"},
		{call(1, "o+1", `["echo",[]]`), "not an object"},
		{frame(`{"type":"CTP_DROP","slotID":"o-1","decRefs":1}`) + call(1, "o-1", `["echo",[]]`), "not an object"},
		{call(1, "o-1", `["echo"]`), "neither a function nor a record"},
		{call(1, "o-1", `["stream",[null]]`), "made of nodes"},
		{call(1, "o-1", `["stream",[`+firstSlot+`]]`, "p+1") + credit(1), `"slotID":"p-1","decRefs":1`},
		{call(1, "o-1", `["stream",[`+firstSlot+`]]`, "p+1") + frame(`{"type":"CTP_RESOLVE","promiseID":"p-1","res":%s}`, capdata(firstSlot, "p+1")), `"slotID":"p-1"`},
		{echo(firstSlot, "o-7"), "there is no object o-7"},
		{echo(firstSlot), "malformed"},
		{echo(firstSlot, "x"), "is not a slot"},
		{echo(`{"@qclass":"bigint","digits":"` + strings.Repeat("9", maxDigits+1) + `"}`), "malformed"},
		{echo(strings.Repeat("[", 100)), "nested more than 64"},
		{echo(strings.Repeat("{},", 200) + "0"), "smaller buffer"},
		{echo("", strings.Fields(repeat(17, func(i int) string { return fmt.Sprint(" o+", i) }))...), "more than 16 objects"},
		{repeat(5, func(i int) string { return call(i, "o-1", `["hang",[]]`) }), "more than 4 calls"},
		{call(1, "o-1", `["hang",[`+firstSlot+`]]`, "p+1") + repeat(100, credit), "smaller buffer"},
		{hello, "not a new question"},
		{"8193:", "more than 8192 bytes"},
		{"02:{},", "its length"},
		{"2:{};", "comma"},
		{"1:{,", "not JSON"},
		{frame(`{"type":"CTP_TRAP_ITERATE"}`), "unknown type"},
		{frame(`{"type":"CTP_DISCONNECT","reason":{}}`), "the peer left"},
	} {
		if said := converse(t, c.script); !strings.Contains(said, c.want) {
			t.Errorf("%.200s\ngot %s\nwant %s", c.script, said, c.want)
		}
	}
}

func TestCreditFromAPeerThatDoesNotReadMakesOneValue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		it := &counter{limit: 1000}
		c := NewConn(t.Context(), far, it.object(0), Config{})
		_, _ = io.WriteString(near, hello)
		_, _ = near.Read(make([]byte, 1000))
		_, _ = io.WriteString(near, call(1, "o-1", `["stream",[`+firstSlot+`]]`, "p+1")+repeat(500, credit))
		if it.String() != "open 0" {
			t.Errorf("the responder saw %s", it)
		}
		_ = near.Close()
		_ = c.Wait()
	})
}

func TestAPeerThatDoesNotReadIsDisconnected(t *testing.T) {
	near, far := net.Pipe()
	c := NewConn(t.Context(), far, subject(), Config{WriteTimeout: time.Millisecond})
	_, _ = io.WriteString(near, hello)
	<-c.ctx.Done()
	_ = near.Close()
	if err := c.Wait(); !strings.Contains(err.Error(), "read nothing") {
		t.Error(err)
	}
}

func FuzzNetstrings(f *testing.F) {
	f.Add([]byte("2:{},0:,"))
	f.Fuzz(func(t *testing.T, text []byte) {
		payload, err := readNetstring(bufio.NewReader(bytes.NewReader(text)), nil, 100)
		if err == nil && (len(payload) > 100 || !bytes.HasPrefix(text, appendNetstring(nil, payload))) {
			t.Errorf("read %q", payload)
		}
	})
}

func FuzzJSONAgreesWithTheStandardLibrary(f *testing.F) {
	f.Add(`{"a":[1e3,-0.5,null,true,false,{}],"\\\"\u00e9\n":"\\"} `)
	f.Fuzz(func(t *testing.T, text string) {
		var want any
		got, err := (&parser{budget: math.MaxInt}).parse(text)
		wantErr := json.Unmarshal([]byte(text), &want)
		if !utf8.ValidString(text) || strings.Count(text, "[")+strings.Count(text, "{") > maxDepth || wantErr != nil && strings.Contains(wantErr.Error(), "in string literal") {
			return
		}
		if (err == nil) != (wantErr == nil) || err == nil && !reflect.DeepEqual(got, want) {
			t.Errorf("got %v, %v; want %v, %v", got, err, want, wantErr)
		}
	})
}

func FuzzCapdataSurvivesARoundTrip(f *testing.F) {
	f.Add(`[{"@qclass":"hilbert","original":1,"rest":{"a":{"@qclass":"NaN"}}},{"@qclass":"tagged","tag":"t","payload":{"@qclass":"bigint","digits":"-1"}}]`)
	again := func(body string) (string, error) {
		v, err := (&parser{budget: 1 << 20}).parse(body)
		if err == nil {
			v, err = revive(v, nil)
		}
		e := encoder{out: []byte{'"'}}
		if err == nil {
			err = e.value(v, 0)
		}
		if err == nil {
			err = json.Unmarshal(append(e.out, '"'), &body)
		}
		return body, err
	}
	f.Fuzz(func(t *testing.T, body string) {
		if once, err := again(body); err == nil {
			if twice, err := again(once); twice != once || err != nil {
				t.Errorf("%s became %s: %v", once, twice, err)
			}
		}
	})
}

// FuzzMessages takes a message on each line.
func FuzzMessages(f *testing.F) {
	var seed []string
	for _, m := range []string{call(1, "q-0", `["stream",[`+firstSlot+`]]`, "p+1"), credit(1), call(2, "o-1", `["echo",[`+firstSlot+`]]`, "o+1"), frame(`{"type":"CTP_DROP","slotID":"q-1"}`)} {
		seed = append(seed, m[strings.Index(m, "{"):len(m)-1])
	}
	f.Add(strings.Join(seed, "\n"))
	f.Fuzz(func(t *testing.T, lines string) {
		var script []byte
		for line := range strings.SplitSeq(lines, "\n") {
			script = appendNetstring(script, []byte(line))
		}
		for said := bufio.NewReader(strings.NewReader(converse(t, string(script)))); ; {
			m, err := readNetstring(said, nil, small.MaxMessage)
			if err == io.EOF { //nolint:errorlint // it comes bare
				return
			} else if !json.Valid(m) {
				t.Fatalf("said %q: %v", m, err)
			}
		}
	})
}
