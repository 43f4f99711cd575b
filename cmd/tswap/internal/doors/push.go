package doors

import (
	"context"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
)

// progressGap is the least time between two reports of progress.
const progressGap = 100 * time.Millisecond

// PushOptions adjusts Push.
type PushOptions struct {
	Token string
	// Profile, Hidden and Name are as in node.AddOptions.
	Profile model.Profile
	Hidden  bool
	Name    string
	// Timeout is how long to go on trying a door that has stopped answering.
	Timeout time.Duration
	// Progress may be nil. A protocol's push gets one that is never nil, is cheap,
	// and may be called from any goroutine.
	Progress func(node.Progress)
}

// Pushed is what Push did.
type Pushed struct {
	node.Added
	// WireBytes counts what was sent to the door.
	WireBytes int64   `json:"wire_bytes"`
	Seconds   float64 `json:"seconds"`
	// URI names the push at the door, if its protocol has such names.
	URI string `json:"uri,omitempty"`
	// Resumed is set if it went on from where an earlier attempt stopped.
	Resumed bool `json:"resumed,omitempty"`
}

// Push sends a file or folder through the door at url. When it returns, the node
// there has pinned it durably, under the CID that node.Add would give.
func Push(ctx context.Context, path, url string, o PushOptions) (Pushed, error) {
	to, err := parseRemote(url, o.Token)
	if err != nil {
		return Pushed{}, err
	}
	if o.Profile, err = model.ParseProfile(string(o.Profile)); err != nil {
		return Pushed{}, invalid("%v", err)
	}
	if _, err := os.Stat(path); err != nil {
		return Pushed{}, err
	}
	o.Progress = paced(o.Progress)
	started := time.Now()
	pushed, err := to.protocol.push(ctx, to, path, o)
	if err != nil {
		return Pushed{}, fmt.Errorf("push %s to %s: %w", path, to.address, err)
	}
	pushed.Seconds = time.Since(started).Seconds()
	return pushed, nil
}

// paced passes on one report at a time, and drops those that come too soon and
// have no note.
func paced(show func(node.Progress)) func(node.Progress) {
	if show == nil {
		return func(node.Progress) {}
	}
	var (
		mu   sync.Mutex
		last time.Time
	)
	return func(p node.Progress) {
		mu.Lock()
		defer mu.Unlock()
		if p.Note != "" || time.Since(last) >= progressGap {
			last = time.Now()
			show(p)
		}
	}
}
