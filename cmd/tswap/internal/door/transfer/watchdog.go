package transfer

import (
	"context"
	"fmt"
	"io"
	"time"
)

// watchdog cancels a context when no bytes have moved for a while.
type watchdog struct {
	timeout time.Duration
	timer   *time.Timer
	cancel  context.CancelCauseFunc
}

// startWatchdog returns a context that ends when timeout passes with no read from a
// watched reader.
func startWatchdog(parent context.Context, timeout time.Duration) (context.Context, *watchdog) {
	ctx, cancel := context.WithCancelCause(parent)
	timer := time.AfterFunc(timeout, func() { cancel(fmt.Errorf("nothing moved for %v", timeout)) })
	w := &watchdog{timeout: timeout, timer: timer, cancel: cancel}
	return context.WithValue(ctx, watchdogKey{}, w), w
}

type watchdogKey struct{}

// Moved restarts the timeout of the transfer that ctx belongs to, if any. A protocol calls
// it when content moves on the wire: on a slow link, its buffers take longer to fill or
// drain than the timeout allows.
func Moved(ctx context.Context) {
	if w, ok := ctx.Value(watchdogKey{}).(*watchdog); ok {
		w.timer.Reset(w.timeout)
	}
}

// stop ends the context.
func (w *watchdog) stop() {
	w.timer.Stop()
	w.cancel(nil)
}

// pause stops the clock for a wait that is not the other side's doing, or starts it afresh.
func (w *watchdog) pause(paused bool) {
	if paused {
		w.timer.Stop()
	} else {
		w.timer.Reset(w.timeout)
	}
}

// watch returns a reader of r that restarts the timeout whenever bytes pass.
func (w *watchdog) watch(r io.Reader) io.Reader { return watchedReader{r, w} }

type watchedReader struct {
	r   io.Reader
	dog *watchdog
}

func (w watchedReader) Read(p []byte) (int, error) {
	n, err := w.r.Read(p)
	if n > 0 {
		w.dog.timer.Reset(w.dog.timeout)
	}
	return n, err
}
