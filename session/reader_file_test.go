package session

import (
	"bytes"
	"context"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/scheduler"
)

func TestARangeFetchesOnlyItsLeaves(t *testing.T) {
	for _, c := range []struct {
		from, to int64
		leaves   []int
	}{
		{0, 1, []int{0}},
		{100, 200, []int{1}},
		{399, 401, []int{3, 4}},
		{1550, 1750, []int{15, 16, 17}},
		{1999, 2000, []int{19}},
		{500, 500, nil},
	} {
		simulate(t, func(r *rig) {
			p := r.peer("a", honest)
			file := p.randomFile(20, 100)
			s := r.start(Options{}, p)
			out := newOutput(file.root.Size)
			r.check(s.Fetch([]Span{{File: r.open(s, file.root, nil), Offset: c.from, Size: c.to - c.from, Put: out.Put}}))
			if !bytes.Equal(out.data[c.from:c.to], file.content[c.from:c.to]) || int64(out.put) != c.to-c.from {
				r.Errorf("[%d, %d): wrong bytes, %d in all", c.from, c.to, out.put)
			}
			if asked := file.leavesAsked(p); !slices.Equal(asked, c.leaves) {
				r.Errorf("[%d, %d): asked for leaves %v, want %v", c.from, c.to, asked, c.leaves)
			}
		})
	}
}

func TestTheMostUrgentSpanIsFetchedFirst(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest)
		file := p.randomFile(3, 100)
		s := r.start(Options{}, p)
		f := r.open(s, file.root, &Sink{Put: newOutput(file.root.Size).Put})
		r.check(s.Fetch([]Span{
			{File: f, Offset: 0, Size: 100, Name: "normal", Urgency: scheduler.Urgency{Priority: scheduler.Normal}},
			{File: f, Offset: 100, Size: 100, Name: "low"},
			{File: f, Offset: 200, Size: 100, Name: "high", Urgency: scheduler.Urgency{Priority: scheduler.High}},
		}))
		if asked := file.leavesAsked(p); !slices.Equal(asked, []int{2, 0, 1}) {
			r.Errorf("asked for leaves %v", asked)
		}
		if cells := r.x.TensorMap(s.ID()); len(cells) != 3 || cells[1] != (Cell{Name: "low", Tensors: 1, Size: 100, Done: 100}) {
			r.Errorf("%+v", cells)
		}
	})
}

func TestASinkGetsEachByteOnceHoweverSpansAndReadsOverlap(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest)
		file := p.randomFile(8, 100)
		s := r.start(Options{}, p)
		out := newOutput(file.root.Size)
		f := r.open(s, file.root, &Sink{Put: out.Put})
		_, err := f.ReadAt(make([]byte, 150), 0)
		r.check(err)
		r.check(s.Fetch([]Span{{File: f, Size: 450}, {File: f, Offset: 450, Size: 350}}))
		if !bytes.Equal(out.data, file.content) || out.put != len(file.content) || len(file.leavesAsked(p)) != 8 {
			r.Errorf("the sink got %d bytes, from leaves %v", out.put, file.leavesAsked(p))
		}
	})
}

func TestAFetchResumesFromTheLeavesThatAreIntact(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest)
		file := p.randomFile(8, 100)
		out := newOutput(file.root.Size)
		copy(out.data, file.content[:550]) // leaf 5 is torn
		out.data[250] ^= 1                 // and leaf 2 is damaged
		left := bytes.Clone(out.data)
		resume := func(b []byte, offset int64) bool { return copy(b, left[offset:]) == len(b) }
		s := r.start(Options{}, p)
		f := r.open(s, file.root, &Sink{Put: out.Put, Resume: resume})
		r.check(s.Fetch([]Span{{File: f, Size: f.Size()}}))
		if asked := file.leavesAsked(p); !slices.Equal(asked, []int{2, 5, 6, 7}) {
			r.Errorf("asked for leaves %v", asked)
		}
		if !bytes.Equal(out.data, file.content) || out.inPlace != 400 {
			r.Errorf("wrong bytes, or %d in place", out.inPlace)
		}
	})
}

func TestAFileThatContradictsItselfIsRefused(t *testing.T) {
	resized := func(l dag.Link, size int64) dag.Link {
		l.Size = size
		return l
	}
	for name, c := range map[string]struct {
		link   func(*fakePeer) dag.Link
		phrase string
	}{
		"a short leaf": {func(p *fakePeer) dag.Link { return resized(p.leaf("abc"), 4) }, "holds 3 bytes, but its parent says 4"},
		"a long leaf":  {func(p *fakePeer) dag.Link { return resized(p.leaf("abc"), 2) }, "holds 3 bytes, but its parent says 2"},
		"a huge leaf":  {func(p *fakePeer) dag.Link { return resized(p.leaf("abc"), 1<<60) }, "holds 3 bytes"},
		"a subtree":    {func(p *fakePeer) dag.Link { return resized(p.file(p.leaf("abc")), 5) }, "holds 3 bytes, but its parent says 5"},
		"a folder":     {func(p *fakePeer) dag.Link { return resized(p.folder(), 3) }, "is a folder"},
		"endless depth": {func(p *fakePeer) dag.Link {
			l := p.leaf("abc")
			for range dag.MaxDepth + 1 {
				l = p.file(l)
			}
			return l
		}, "levels deep"},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(r *rig) {
				p := r.peer("a", honest)
				got, err := r.readAll(p, p.file(c.link(p)))
				r.wantError(err, ErrMalformed, c.phrase)
				if strings.Trim(got, "\x00") != "" || len(r.bans) > 0 {
					r.Errorf("%.8q was put, and %d peers were banned for what the author wrote", got, len(r.bans))
				}
			})
		})
	}
}

func TestAFewBlocksCannotExpandIntoEndlessWork(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest)
		links := append(slices.Repeat([]dag.Link{p.leaf("")}, 999), p.leaf("x"))
		root := p.file(slices.Repeat([]dag.Link{p.file(links...)}, 1000)...)
		_, err := r.readAll(p, root)
		r.wantError(err, ErrMalformed, "links, with under")
	})
}

func TestAnInnerNodeThatLooksLikeALeafIsReadWhole(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest)
		disguise := func(l dag.Link) dag.Link {
			l.Tsize = uint64(l.Size)
			if !isLeaf(l) {
				r.Fatal("the link does not look like a leaf")
			}
			return l
		}
		deeper := disguise(p.file(p.leaf("d"), p.leaf("e")))
		inner := disguise(p.node(unixfsFile, "b", []dag.Link{p.leaf("c"), deeper}))
		got, err := r.readAll(p, p.file(p.leaf("a"), inner, p.leaf("f")))
		r.check(err)
		if got != "abcdef" || !r.holds(inner) || !r.holds(deeper) {
			r.Errorf("read %q, or the inner nodes were not kept", got)
		}
	})
}

func TestANodesOwnBytesComeFirstAndEmptyLinksAreSkipped(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest)
		root := p.node(unixfsFile, "own ", []dag.Link{p.leaf(""), p.leaf("leaf")})
		s := r.start(Options{}, p)
		got, err := io.ReadAll(s.Stream([]Span{{File: r.open(s, root, nil), Size: root.Size}}))
		r.check(err)
		r.wantAsked(p, "", 0)
		if string(got) != "own leaf" || !s.SkippedBlocks() {
			r.Errorf("read %q; skipped: %v", got, s.SkippedBlocks())
		}
	})
}

func TestAFetchIntoMemoryKeepsOnlyTheLeavesThatRepeat(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest)
		tied, single := p.leaf("tied"), p.leaf("single")
		got, err := r.readAll(p, p.file(tied, single, tied))
		r.check(err)
		if got != "tiedsingletied" || !r.holds(tied) || r.holds(single) {
			r.Errorf("read %q; the store has tied: %v, single: %v", got, r.holds(tied), r.holds(single))
		}
	})
}

func TestReadAtKeepsItsLeavesForLaterReads(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest)
		file := p.randomFile(6, 100)
		f := r.open(r.start(Options{}, p), file.root, nil)
		r.check(iotest.TestReader(io.NewSectionReader(f, 0, f.Size()), file.content))
		if asked := file.leavesAsked(p); len(asked) != 6 {
			r.Errorf("asked for leaves %v", asked)
		}
		n, err := f.ReadAt(make([]byte, 10), f.Size()-4)
		r.wantError(err, io.EOF)
		if n != 4 {
			r.Errorf("read %d of the last 4 bytes", n)
		}
		if _, err := f.ReadAt(make([]byte, 1), -1); err == nil {
			r.Error("read at a negative offset")
		}
	})
}

func TestAStreamYieldsItsSpansInOrderWhateverOrderBlocksCome(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest)
		file := p.randomFile(4, 100)
		first := file.leaves[2].CID
		p.withheld[first] = true
		s := r.start(Options{}, p)
		f := r.open(s, file.root, nil)
		stream := s.Stream([]Span{{File: f, Offset: 250, Size: 150}, {File: f, Offset: 10, Size: 120}})
		pass(time.Second)
		if done := s.Info().Done; done != 220 {
			r.Fatalf("%d bytes came ahead of the first leaf, want all the other 220", done)
		}
		p.send(first, file.content[200:300])
		got, err := io.ReadAll(stream)
		r.check(err)
		if !bytes.Equal(got, slices.Concat(file.content[250:], file.content[10:130])) {
			r.Error("wrong bytes")
		}
	})
}

func TestAStreamRunsOnlySoFarAheadOfItsReader(t *testing.T) {
	const leafSize, ahead = 1 << 20, streamAhead >> 20
	simulate(t, func(r *rig) {
		p := r.peer("a", honest)
		file := p.randomFile(ahead+8, leafSize)
		s := r.start(Options{}, p)
		f := r.open(s, file.root, nil)
		stream := s.Stream([]Span{{File: f, Size: f.Size()}})
		got := make([]byte, f.Size())
		for read := range 3 {
			pass(time.Second)
			if n := len(file.leavesAsked(p)); n != ahead+read {
				r.Fatalf("with %d leaves read, %d were asked for", read, n)
			}
			_, err := io.ReadFull(stream, got[read*leafSize:][:leafSize])
			r.check(err)
		}
		_, err := io.ReadFull(stream, got[3*leafSize:])
		r.check(err)
		if !bytes.Equal(got, file.content) {
			r.Error("wrong bytes after the ring wrapped")
		}

		// Closing a stream stops its fetch, and leaves the session running.
		before := len(file.leavesAsked(p))
		stream = s.Stream([]Span{{File: f, Size: f.Size()}})
		pass(time.Second)
		r.check(stream.Close())
		pass(time.Second)
		r.check(context.Cause(s.Context()))
		if n := len(file.leavesAsked(p)) - before; n != ahead {
			r.Errorf("a closed stream asked for %d leaves", n)
		}
	})
}

func TestAStreamGivesWhatCameAndThenTheSessionsError(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest)
		root := p.file(p.leaf("came"), dag.Link{CID: rawCID("lost"), Size: 4})
		s := r.start(Options{}, p)
		got, err := io.ReadAll(s.Stream([]Span{{File: r.open(s, root, nil), Size: root.Size}}))
		r.wantError(err, ErrUnavailable, rawCID("lost").String())
		if string(got) != "came" {
			r.Errorf("read %q", got)
		}
	})
}
