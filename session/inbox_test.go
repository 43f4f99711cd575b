package session

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tensorswap/tswap/internal/content/digest"
	"github.com/tensorswap/tswap/internal/wire"
)

func TestABlockWaitsOnlyForOthersThatAreComingFast(t *testing.T) {
	large := []int{1, 1, 1, 1, 1}
	if digest.Paired() {
		large = []int{1, 2, 2}
	}
	for name, c := range map[string]struct {
		asked, sent, size int
		gap               time.Duration
		batches           []int
		held              time.Duration // the last block
	}{
		"large":               {asked: 9, sent: 5, size: 1 << 20, batches: large},
		"tiny":                {asked: 200, sent: 129, size: 100, batches: []int{1, batchBlocks, batchBlocks}},
		"the last one wanted": {asked: 4, sent: 4, size: 100, batches: []int{1, 3}},
		"a slow link":         {asked: 9, sent: 3, size: 100, gap: batchDelay + 1, batches: []int{1, 1, 1}},
		"a peer that stops":   {asked: 9, sent: 3, size: 100, batches: []int{1, 2}, held: batchDelay},
	} {
		synctest.Test(t, func(t *testing.T) {
			in := newInbox(t.Context(), c.sent)
			in.inFlight.Store(int64(c.asked))
			for range c.sent {
				time.Sleep(c.gap)
				in.put(arrival{Block: wire.Block{Size: c.size}})
			}
			var batches []int
			start := time.Now()
			for got := 0; got < c.sent; got += batches[len(batches)-1] {
				batches = append(batches, len(<-in.batches))
			}
			if held := time.Since(start); !slices.Equal(batches, c.batches) || held != c.held {
				t.Errorf("%s: batches of %v, the last after %v; want %v after %v", name, batches, held, c.batches, c.held)
			}
		})
	}
}

func TestOnlyNeighboursOfTheRightSizeAreWrittenAhead(t *testing.T) {
	s := new(Session)
	s.ctx, s.cancel = context.WithCancelCause(t.Context())
	file, writes := bytes.Repeat([]byte("."), 20), 0
	good := &Sink{WriteAhead: func(b []byte, offset int64) error { writes++; copy(file[offset:], b); return nil }}
	full := errors.New("full")
	bad := &Sink{WriteAhead: func([]byte, int64) error { return full }}
	leaf := func(sink *Sink, offset int64, block string) delivery {
		return delivery{block: []byte(block), requests: []*request{{s: s, sink: sink, offset: offset, size: 2}}}
	}
	deliveries := []delivery{
		leaf(good, 0, "aa"), leaf(good, 2, "bb"), leaf(good, 4, "too long"), leaf(good, 6, "cc"), {},
		leaf(good, 8, "dd"), leaf(good, 12, "ee"), leaf(good, 14, "ff"), leaf(bad, 16, "gg"), leaf(bad, 18, "hh"),
	}
	writeAhead(deliveries)
	var inPlace []byte
	for _, p := range deliveries {
		if len(p.requests) > 0 && p.requests[0].inPlace {
			inPlace = append(inPlace, p.block...)
		}
	}
	if string(file) != "aabb........eeff...." || writes != 2 || string(inPlace) != "aabbeeff" || !errors.Is(context.Cause(s.ctx), full) {
		t.Errorf("%d writes made %s, %s counts as written, and the session has %v", writes, file, inPlace, context.Cause(s.ctx))
	}
}
