package main

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"

	"github.com/tensorswap/tswap/node"
)

const (
	// rateWindow is how far back the rate looks.
	rateWindow = 5 * time.Second
	// refreshInterval is how often a bar is drawn.
	refreshInterval = 100 * time.Millisecond
	// Without a terminal, progress is printed as lines. The gap between them starts at
	// firstGap, and doubles up to longestGap.
	firstGap   = time.Second
	longestGap = 15 * time.Second
)

// progress shows how far a call has got: a bar on a terminal, else plain lines.
type progress struct {
	a         *app
	showPeers bool

	bars *mpb.Progress
	bar  *mpb.Bar

	gap      time.Duration
	nextLine time.Time
	samples  []sample
	lastNote string

	mu   sync.Mutex // guards text, which the bar's goroutine reads
	text string
}

type sample struct {
	at   time.Time
	done int64
}

// withProgress calls do with a function that shows progress, or with nil if quiet.
func withProgress[T any](a *app, quiet, showPeers bool, do func(func(node.Progress)) (T, error)) (T, error) {
	if quiet {
		return do(nil)
	}
	p := &progress{a: a, showPeers: showPeers, gap: firstGap, nextLine: time.Now().Add(firstGap)}
	if isTerminal(a.stderr) && os.Getenv("TERM") != "dumb" {
		p.bars = mpb.New(mpb.WithOutput(a.stderr), mpb.WithRefreshRate(refreshInterval))
		p.bar = p.bars.AddBar(0, mpb.BarRemoveOnComplete(), mpb.BarWidth(32), mpb.AppendDecorators(decor.Any(p.status)))
		defer func() {
			p.bar.Abort(true)
			p.bars.Wait()
		}()
	}
	return do(p.update)
}

func (p *progress) status(decor.Statistics) string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.text
}

func (p *progress) update(now node.Progress) {
	text := p.describe(now, time.Now())
	if now.Note != p.lastNote && now.Note != "" {
		if p.bars != nil {
			fmt.Fprintln(p.bars, printable(now.Note))
		} else {
			p.a.note("%s", now.Note)
		}
	}
	p.lastNote = now.Note
	if p.bar != nil {
		p.mu.Lock()
		p.text = text
		p.mu.Unlock()
		p.bar.SetTotal(max(now.Total, 1), false)
		p.bar.SetCurrent(min(now.Done, now.Total))
	} else if time.Now().After(p.nextLine) && now.Done > 0 {
		p.a.note("%s", text)
		p.gap = min(2*p.gap, longestGap)
		p.nextLine = time.Now().Add(p.gap)
	}
}

// describe records a sample, and returns the bytes done, the rate and the time left.
func (p *progress) describe(now node.Progress, at time.Time) string {
	for len(p.samples) > 1 && at.Sub(p.samples[1].at) > rateWindow {
		p.samples = p.samples[1:]
	}
	p.samples = append(p.samples, sample{at, now.Done})
	parts := []string{size(now.Done)}
	if now.Total > 0 {
		parts[0] += " of " + size(now.Total)
	}
	if oldest := p.samples[0]; at.After(oldest.at) {
		speed := float64(now.Done-oldest.done) / at.Sub(oldest.at).Seconds()
		parts = append(parts, rate(speed))
		if speed > 0 && now.Total > now.Done {
			left := min(float64(now.Total-now.Done)/speed+1, 1e9)
			parts = append(parts, (time.Duration(left)*time.Second).String()+" left")
		}
	}
	if p.showPeers {
		parts = append(parts, count(now.Peers, "peer"))
	}
	return strings.Join(parts, ", ")
}

// byteCounter counts the bytes of a job that reports no progress of its own.
type byteCounter struct {
	done  atomic.Int64
	total int64
}

func (c *byteCounter) Write(p []byte) (int, error) {
	c.done.Add(int64(len(p)))
	return len(p), nil
}

// showWhile runs do, and shows the count as progress until it returns.
func (c *byteCounter) showWhile(a *app, quiet bool, do func() error) error {
	_, err := withProgress(a, quiet, false, func(show func(node.Progress)) (struct{}, error) {
		ended := make(chan error, 1)
		go func() { ended <- do() }()
		ticks := time.Tick(refreshInterval)
		for {
			select {
			case err := <-ended:
				return struct{}{}, err
			case <-ticks:
				if show != nil {
					show(node.Progress{Done: c.done.Load(), Total: c.total})
				}
			}
		}
	})
	return err
}
