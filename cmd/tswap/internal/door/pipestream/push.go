package pipestream

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/endpoint"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/pipestream"
)

const (
	defaultTimeout = 30 * time.Second
	// redialTimeout bounds one attempt to reach a door that has gone. QUIC waits longer
	// and longer between its own tries, so short attempts notice a restart sooner.
	redialTimeout = 3 * time.Second
	redialWait    = 200 * time.Millisecond
)

// pusher is one Push, over as many connections as it takes.
type pusher struct {
	transfer.PushOptions
	to      endpoint.Remote
	session string // random unless the URL names one; the same for every attempt
	sources []model.Source
	scanned model.Imported
	doc     string

	result    transfer.Pushed
	connected bool  // whether any attempt has reached the door
	furthest  int64 // the most bytes that an attempt got through
}

// Push sends the file or folder at path, and returns once it is pinned. The path in
// the door's URL, if any, is the session's ID. If the connection is lost it resumes on
// a new one, until o.Timeout passes without progress. o.Progress must not be nil.
func Push(ctx context.Context, to endpoint.Remote, path string, o transfer.PushOptions) (_ transfer.Pushed, err error) {
	p := &pusher{PushOptions: o, to: to, session: to.Path}
	p.Timeout = cmp.Or(p.Timeout, defaultTimeout)
	if p.sources, p.scanned, err = model.ScanWith(ctx, path, model.ImportOptions{Profile: o.Profile, Hidden: o.Hidden}); err != nil {
		return transfer.Pushed{}, err
	}
	p.doc = docID(path, p.sources, o.Profile)
	var giveUp time.Time
	for {
		before := p.furthest
		err := p.attempt(ctx)
		if p.furthest > before || giveUp.IsZero() {
			giveUp = time.Now().Add(p.Timeout)
		}
		switch {
		case err == nil:
			return p.result, nil
		case ctx.Err() != nil || !retryable(err):
			return transfer.Pushed{}, err
		case !p.connected:
			return transfer.Pushed{}, fmt.Errorf("no PipeStream door answers (%w); is the daemon running with --serve, and is UDP let through?", err)
		case time.Now().After(giveUp):
			return transfer.Pushed{}, fmt.Errorf("lost the door (%w); run the command again to resume", err)
		}
		p.Progress(node.Progress{Done: p.furthest, Total: p.scanned.Bytes, Note: "lost the door; trying again"})
		select {
		case <-ctx.Done():
		case <-time.After(redialWait):
		}
	}
}

// retryable reports whether another connection might fare better.
func retryable(err error) bool {
	if e, ok := errors.AsType[*pipestream.Error](err); ok {
		// The claim check is gone if another push of the same files has just redeemed it.
		return e.Remote && (e.Code == pipestream.NoError || e.Code == pipestream.ClaimNotFound)
	}
	_, idle := errors.AsType[*quic.IdleTimeoutError](err)
	_, unanswered := errors.AsType[*quic.HandshakeTimeoutError](err)
	_, reset := errors.AsType[*quic.StatelessResetError](err)
	refusal, refused := errors.AsType[*quic.TransportError](err)
	return idle || unanswered || reset || refused && refusal.ErrorCode == quic.ConnectionRefused || errors.Is(err, context.DeadlineExceeded)
}

// docID returns the same ID for every push of the same files. A later push thereby
// finds the claim check of an earlier one, with no state kept on this side. Files that
// differ may share an ID with no harm: what is sent depends on checksums alone.
func docID(path string, sources []model.Source, profile model.Profile) string {
	path, _ = filepath.Abs(path)
	host, _ := os.Hostname()
	hash := sha256.New()
	fmt.Fprintf(hash, "%q %q %s", host, path, profile)
	for _, s := range sources {
		fmt.Fprintf(hash, " %q %d %d", s.Path, s.Info.Size(), s.Info.ModTime().UnixNano())
	}
	return fmt.Sprintf("%s-%.8x", label(filepath.Base(path), 64), hash.Sum(nil))
}

// label cuts text to limit bytes and makes it valid UTF-8, as a header needs.
func label(text string, limit int) string {
	return strings.ToValidUTF8(text[:min(len(text), limit)], "?")
}

// attempt sends the document over one connection, resuming if the door has a claim
// check for it.
func (p *pusher) attempt(ctx context.Context) error {
	limit := p.Timeout
	if p.connected {
		limit = redialTimeout
	}
	dialing, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	client, err := pipestream.Dial(dialing, p.to.Address, pipestream.ClientConfig{TLS: p.to.TLSConfig(), Token: p.to.Token, Session: p.session, AskFirst: true})
	if err != nil {
		return err
	}
	p.connected = true
	p.session = client.Session()
	d := newDehydrator(p.Profile, func(done int64) { p.Progress(node.Progress{Done: done, Total: p.scanned.Bytes}) })
	defer func() {
		p.result.WireBytes += client.BytesSent()
		p.furthest = max(p.furthest, d.done.Load())
		_ = client.Close()
	}()
	var resume *pipestream.Stop
	if stop, err := client.FindClaim(ctx, p.doc); err == nil { // without one, the push starts afresh
		resume = &stop
	}
	root, want, err := d.root(ctx, p.sources, p.scanned.Bytes)
	if err != nil {
		return err
	}
	root.Doc = p.doc
	root.Resumable = root.Children > 0
	root.Resume = resume
	root.Metadata[keyProfile] = string(p.Profile)
	if p.Name != "" {
		root.Metadata[keyName] = p.Name
	}
	outcome, err := client.Send(ctx, root)
	if err != nil {
		return err
	}
	// The root is pinned by now, whatever becomes of the connection.
	if err := client.Checkpoint(ctx, p.doc); err != nil && !retryable(err) {
		return err
	}
	if got := string(outcome.Result); got != want.CID.String() {
		return fmt.Errorf("the door answered with the CID %.100q, and the files have %s; is it a tswap node?", got, want.CID)
	}
	slices.Sort(d.warnings)
	p.result.Added = node.Added{
		CID: want.CID.String(), Bytes: p.scanned.Bytes, Files: p.scanned.Files, Tensors: d.tensors,
		Hidden: p.scanned.Hidden, Warnings: slices.Concat(p.scanned.Warnings, d.warnings),
	}
	p.result.URI = pipestream.URI{Authority: p.to.Address, Session: p.session, Entity: outcome.ID}.String()
	p.result.Resumed = outcome.Resumed
	return nil
}
