package main

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"github.com/tensorswap/tswap/node"
)

const (
	// rateWindow is how far back the rate looks.
	rateWindow = 5 * time.Second
	// Off a terminal, lines come at intervals that double between these.
	firstLine, longestGap = time.Second, 15 * time.Second
)

// progress shows how far a call has got: a bar on a terminal, else plain lines.
type progress struct {
	a       *app
	fetches bool // whether peers are worth showing

	bars *mpb.Progress
	bar  *mpb.Bar

	gap      time.Duration
	nextLine time.Time
	samples  []sample
	noted    string

	mu   sync.Mutex
	text string
}

type sample struct {
	at   time.Time
	done int64
}

// withProgress calls do with a function that shows progress, unless quiet.
func withProgress[T any](a *app, quiet, fetches bool, do func(func(node.Progress)) (T, error)) (T, error) {
	if quiet {
		return do(nil)
	}
	p := &progress{a: a, fetches: fetches, gap: firstLine, nextLine: time.Now().Add(firstLine)}
	if f, ok := a.stderr.(*os.File); ok && term.IsTerminal(int(f.Fd())) && os.Getenv("TERM") != "dumb" {
		p.bars = mpb.New(mpb.WithOutput(f), mpb.WithRefreshRate(100*time.Millisecond))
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
	if now.Note != p.noted && now.Note != "" {
		if p.bars != nil {
			fmt.Fprintln(p.bars, printable(now.Note))
		} else {
			p.a.note("%s", now.Note)
		}
	}
	p.noted = now.Note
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
	if p.fetches {
		parts = append(parts, count(now.Peers, "peer"))
	}
	return strings.Join(parts, ", ")
}
