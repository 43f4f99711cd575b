package trustless

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	// maxWidth is how many requests a gateway gets at once.
	maxWidth = 32
	// A gateway that asks for a pause gets defaultPause if it does not say how long.
	defaultPause = time.Second
	maxPause     = time.Hour
)

// pace is how hard a gateway may be pressed. It outlives links. The width halves
// with each pause, and grows back by one for every few rounds without one.
type pace struct {
	mu     sync.Mutex
	until  time.Time
	width  int
	served int // since the width last changed
}

func (p *pace) remaining() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	return time.Until(p.until)
}

func (p *pace) allowed() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.width
}

func (p *pace) slowed() bool { return p.allowed() < maxWidth }

// heed takes an answer, and returns an error if that asks for a pause.
func (p *pace) heed(resp *http.Response) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	header := resp.Header.Get("Retry-After")
	busy := resp.StatusCode == http.StatusTooManyRequests || resp.StatusCode == http.StatusServiceUnavailable ||
		resp.StatusCode >= http.StatusInternalServerError && header != ""
	if !busy {
		p.served++
		if p.served >= 4*p.width {
			p.width, p.served = min(p.width+1, maxWidth), 0
		}
		return nil
	}
	now := time.Now()
	if !now.Before(p.until) { // the other requests of the same burst say nothing new
		p.width, p.served = max(p.width/2, 1), 0
	}
	wait := retryAfter(header, now)
	if until := now.Add(wait); until.After(p.until) {
		p.until = until
	}
	return fmt.Errorf("%s; it asked for a pause of %v", status(resp), wait.Round(time.Second))
}

// retryAfter reads a number of seconds or a date.
func retryAfter(header string, now time.Time) time.Duration {
	if seconds, err := strconv.ParseUint(strings.TrimSpace(header), 10, 64); err == nil {
		return time.Duration(min(seconds, uint64(maxPause/time.Second))) * time.Second
	}
	if date, err := http.ParseTime(header); err == nil {
		return min(max(date.Sub(now), defaultPause), maxPause)
	}
	return defaultPause
}
