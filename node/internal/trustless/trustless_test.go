package trustless

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/internal/content/dag"
)

var now = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

var pauses = map[string]time.Duration{
	"7": 7 * time.Second, "0": 0, "18446744073709551615": maxPause, "": defaultPause, "-3": defaultPause, "soon": defaultPause,
	"Tue, 01 Jan 2030 00:00:30 GMT": 30 * time.Second, "Mon, 01 Jan 2029 00:00:00 GMT": defaultPause,
}

func TestRetryAfterIsSecondsOrADate(t *testing.T) {
	for header, want := range pauses {
		if got := retryAfter(header, now); got != want {
			t.Errorf("%q: %v, want %v", header, got, want)
		}
	}
}

func FuzzRetryAfter(f *testing.F) {
	for header := range pauses {
		f.Add(header)
	}
	f.Fuzz(func(t *testing.T, header string) {
		if got := retryAfter(header, now); got < 0 || got > maxPause {
			t.Errorf("%q: %v", header, got)
		}
	})
}

func TestABodyMayBeAsLongAsABlockAndNoLonger(t *testing.T) {
	for _, size := range []int{0, 1000, dag.MaxBlockSize, dag.MaxBlockSize + 1} {
		for _, declared := range []int64{int64(size), -1} {
			body := bytes.Repeat([]byte{7}, size)
			got, err := readBlock(iotest.DataErrReader(bytes.NewReader(body)), declared)
			if fits := size <= dag.MaxBlockSize; fits != (err == nil) || fits && !bytes.Equal(got, body) {
				t.Errorf("%d bytes, declared as %d: %d bytes, %v", size, declared, len(got), err)
			}
		}
	}
}

func TestAStrangersURLCannotLeadToAPrivateAddress(t *testing.T) {
	var requests atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { requests.Add(1) }))
	defer server.Close()
	w := New(nil, "test")
	defer w.Close()
	for _, url := range []string{server.URL, strings.Replace(server.URL, "127.0.0.1", "localhost", 1)} {
		// The user's own connection, left open, must not be lent either.
		if _, err := w.Dial(t.Context(), peer.ID(url), false); err != nil || requests.Swap(0) != 1 {
			t.Fatalf("%s, named by the user: %v", url, err)
		}
		if _, err := w.Dial(t.Context(), peer.ID(url), true); err == nil || requests.Load() != 0 {
			t.Errorf("%s, named by a stranger: %v", url, err)
		}
	}
}
