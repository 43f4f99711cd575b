package aqueduct

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"math"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
)

var vectors = map[string]frame{
	versionHex:                  {kind: version},
	"01 00":                     {kind: connectionControl},
	"01 08 016b 0200ff 016b 00": {kind: connectionControl, headers: Headers{{"k", "\x00\xff"}, {"k", ""}}},
	"02 ac02":                   {kind: channelControl, channel: 300},
	"03 08 7f 03 01 8001 8004":  {kind: message, channel: 8, number: 127, attached: []channelID{1, 128}, size: 512},
	"04 ffffffffffffffffff01":   {kind: sentUnreliable, number: math.MaxUint64},
	"05 00":                     {kind: ackReliable},
	"05 03 00 02 01":            {kind: ackReliable, runs: []uint64{0, 2, 1}},
	"06 03 8001 05":             {kind: ackNackUnreliable, runs: []uint64{128, 5}},
	"07 03":                     {kind: finishSender, number: 3},
	"08 01 04":                  {kind: closeReceiver, runs: []uint64{4}},
	"09 0f":                     {kind: closedChannelLost, channel: 1<<flagBits | oneshot | byServer | toClient},
}

func TestFramesHaveTheDraftsBytes(t *testing.T) {
	for text, want := range vectors {
		b := unhex(text)
		if got := want.append(nil); !bytes.Equal(got, b) {
			t.Errorf("wrote % x, want %s", got, text)
		}
		if got, err := readFrame(bytes.NewReader(b)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: read %+v, %v", text, got, err)
		}
		for n := 1; n < len(b); n++ {
			if _, err := readFrame(bytes.NewReader(b[:n])); err == nil || !strings.Contains(err.Error(), "cut short") {
				t.Errorf("%d bytes of %s: %v", n, text, err)
			}
		}
	}
}

var malformed = map[string]string{
	"00":                        "unknown frame type",
	"0a":                        "unknown frame type",
	"04 8000":                   "more bytes than it needs",
	"04 ffffffffffffffffff02":   "more than 64 bits",
	"04 ffffffffffffffffff8100": "more than 64 bits",
	"01 02 016b":                "has no value",
	"01 02 00 00":               "empty or not ASCII",
	"01 03 01ff 00":             "empty or not ASCII",
	"01 03 ffff7f":              "cut short",
	"01 ffff7f":                 "the limit is",
	"05 01 00":                  "range is empty",
	"05 02 01 00":               "range is empty",
	"05 03 00 00 01":            "range is empty",
	"05 01 80":                  "cut short",
	"06 ffff7f":                 "the limit is",
	"03 00 00 ffff7f":           "the limit is",

	"03 00 00 8102" + strings.Repeat("08", 257):      "more than 256 attachments",
	strings.Replace(versionHex, "505f", "515f", 1):   "magic",
	strings.Replace(versionHex, "0b 30", "0b 31", 1): `"1.0.0-AFTER" is not`,
}

func TestMalformedFramesAreRefused(t *testing.T) {
	for text, want := range malformed {
		_, err := readFrame(bytes.NewReader(unhex(text)))
		if e, ok := errors.AsType[*Error](err); !ok || !strings.Contains(e.Message, want) {
			t.Errorf("%.40s: got %v, want %q", text, err, want)
		}
	}
}

// Every frame has one encoding, so whatever is read must be written back the same.
func FuzzFrames(f *testing.F) {
	for text := range vectors {
		f.Add(unhex(text))
	}
	for text := range malformed {
		f.Add(unhex(text))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		r := bytes.NewReader(b)
		var again []byte
		for {
			f, err := readFrame(r)
			if _, ours := errors.AsType[*Error](err); ours || errors.Is(err, io.EOF) && len(again) == len(b) {
				return
			}
			again = f.append(again)
			if err != nil || !bytes.Equal(again, b[:len(b)-r.Len()]) {
				t.Fatalf("% x became % x: %v", b, again, err)
			}
		}
	})
}

func TestRangesSayExactlyWhatIsInTheSet(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		var set spans
		start, want, got := random.Uint64N(3), map[uint64]bool{}, map[uint64]bool{}
		for range random.IntN(40) {
			n := start + random.Uint64N(30)
			if set.add(n) == want[n] {
				t.Fatalf("adding %d gave %v", n, set)
			}
			want[n] = true
		}
		f, err := readFrame(bytes.NewReader(frame{kind: ackReliable, runs: set.runs(start, 40)}.append(nil)))
		for i, length := range f.runs {
			for ; length > 0; length, start = length-1, start+1 {
				if i%2 == 0 {
					got[start] = true
				}
			}
		}
		if err != nil || !maps.Equal(got, want) || start != 40 || want[set.floor()] {
			t.Fatalf("%v became %v: %v", set, f.runs, err)
		}
	}
}
