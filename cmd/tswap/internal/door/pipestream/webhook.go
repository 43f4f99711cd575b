package pipestream

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"time"
)

const (
	webhookQueue   = 1024
	webhookTimeout = 10 * time.Second
	// A delivery is tried webhookTries times, with waits that double from webhookWait.
	webhookTries = 5
	webhookWait  = 500 * time.Millisecond
	// webhookDrain is how long a closing door goes on delivering.
	webhookDrain = 2 * time.Second
)

// ParseWebhook checks a webhook's URL, which may be empty.
func ParseWebhook(text string) (string, error) {
	if u, err := url.Parse(text); text != "" && (err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https") {
		return "", errors.New("it is not an http or https URL")
	}
	return text, nil
}

// webhook tells the operator's URL of each document, in order. No push waits for
// it, or fails because of it.
type webhook struct {
	url    string
	log    *slog.Logger
	queue  chan Document
	client *http.Client
}

func newWebhook(url string, log *slog.Logger) *webhook {
	return &webhook{url, log, make(chan Document, webhookQueue), &http.Client{
		Timeout:       webhookTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

// enqueue queues a document for delivery, or drops it if the queue is full.
func (w *webhook) enqueue(doc Document) {
	if w.url == "" {
		return
	}
	select {
	case w.queue <- doc:
	default:
		w.log.Warn("the webhook is too far behind to be told of a document", "cid", doc.CID)
	}
}

// deliver runs until stopping ends, and a little longer if documents are waiting.
func (w *webhook) deliver(stopping context.Context) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	stopWatching := context.AfterFunc(stopping, func() { time.AfterFunc(webhookDrain, cancel) })
	defer stopWatching()
	for stopping.Err() == nil || len(w.queue) > 0 {
		select {
		case <-stopping.Done():
		case doc := <-w.queue:
			if err := w.sendWithRetries(ctx, doc); err != nil {
				w.log.Warn("the webhook was not told of a document", "cid", doc.CID, "error", err)
			}
		}
	}
}

func (w *webhook) sendWithRetries(ctx context.Context, doc Document) error {
	for try := 1; ; try++ {
		err := w.send(ctx, doc)
		if err == nil || try == webhookTries {
			return err
		}
		select {
		case <-ctx.Done():
			return err
		case <-time.After(webhookWait << (try - 1)):
		}
	}
}

func (w *webhook) send(ctx context.Context, doc Document) error {
	body, err := json.Marshal(doc)
	if err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, w.url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	req.Header.Set("Content-Type", "application/json")
	req.Close = true
	resp, err := w.client.Do(req)
	if err != nil {
		return errors.Unwrap(err) // without the URL, which may hold a secret
	}
	defer resp.Body.Close()
	if resp.StatusCode/100 != 2 {
		return fmt.Errorf("it answered with status %d", resp.StatusCode)
	}
	return nil
}
