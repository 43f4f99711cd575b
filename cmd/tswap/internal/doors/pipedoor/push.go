package pipedoor

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/pipestream"
)

const (
	defaultTimeout = 30 * time.Second
	// One attempt to reach a door that has gone takes redialFor, so that QUIC's own
	// waits between tries stay short.
	redialFor, redialWait = 3 * time.Second, 200 * time.Millisecond
)

// PushConfig says where to push, and how.
type PushConfig struct {
	Address, Token string
	// Session is random if empty.
	Session string
	TLS     *tls.Config
	Profile model.Profile
	Hidden  bool
	Name    string
	// Timeout is how long to try a door that has gone, without getting further.
	Timeout time.Duration
	// Progress must not be nil. Calls may overlap.
	Progress func(node.Progress)
}

// Pushed is what Push did.
type Pushed struct {
	node.Added
	WireBytes int64
	URI       string
	Resumed   bool
}

// pusher is one Push, over as many connections as it takes.
type pusher struct {
	PushConfig
	sources []model.Source
	scanned model.Imported
	doc     string

	result    Pushed
	connected bool  // ever
	furthest  int64 // the most bytes that an attempt got through
}

// Push sends the file or folder at path, and returns once it is pinned.
func Push(ctx context.Context, path string, cfg PushConfig) (_ Pushed, err error) {
	p := &pusher{PushConfig: cfg}
	p.Timeout = cmp.Or(p.Timeout, defaultTimeout)
	if p.sources, p.scanned, err = model.Scan(ctx, path, cfg.Hidden); err != nil {
		return Pushed{}, err
	}
	p.doc = docID(path, p.sources, cfg.Profile)
	for giveUp := (time.Time{}); ; {
		before := p.furthest
		err := p.attempt(ctx)
		if p.furthest > before || giveUp.IsZero() {
			giveUp = time.Now().Add(p.Timeout)
		}
		switch {
		case err == nil:
			return p.result, nil
		case ctx.Err() != nil || !passing(err):
			return Pushed{}, err
		case !p.connected:
			return Pushed{}, fmt.Errorf("no PipeStream door answers (%w); is the daemon running with --serve, and is UDP let through?", err)
		case time.Now().After(giveUp):
			return Pushed{}, fmt.Errorf("lost the door (%w); run the command again to resume", err)
		}
		p.Progress(node.Progress{Done: p.furthest, Total: p.scanned.Bytes, Note: "lost the door; trying again"})
		select {
		case <-ctx.Done():
		case <-time.After(redialWait):
		}
	}
}

// passing reports whether another connection might fare better.
func passing(err error) bool {
	if e, ok := errors.AsType[*pipestream.Error](err); ok {
		// A claim is gone if a twin of this push has just redeemed it.
		return e.Remote && (e.Code == pipestream.NoError || e.Code == pipestream.ClaimNotFound)
	}
	_, idle := errors.AsType[*quic.IdleTimeoutError](err)
	_, silent := errors.AsType[*quic.HandshakeTimeoutError](err)
	_, forgotten := errors.AsType[*quic.StatelessResetError](err)
	refusal, refused := errors.AsType[*quic.TransportError](err)
	return idle || silent || forgotten || refused && refusal.ErrorCode == quic.ConnectionRefused || errors.Is(err, context.DeadlineExceeded)
}

// docID is the same for each push of the same files, so that a later one finds the
// claim check of an earlier one with nothing kept on this side. If files that differ
// share an ID, that costs nothing: what is sent depends on checksums alone.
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

// label makes outside text fit for a header.
func label(text string, limit int) string {
	return strings.ToValidUTF8(text[:min(len(text), limit)], "?")
}

func (p *pusher) attempt(ctx context.Context) error {
	limit := p.Timeout
	if p.connected {
		limit = redialFor
	}
	dialing, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	client, err := pipestream.Dial(dialing, p.Address, pipestream.ClientConfig{TLS: p.TLS, Token: p.Token, Session: p.Session, AskFirst: true})
	if err != nil {
		return err
	}
	p.connected, p.Session = true, client.Session()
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
	root.Doc, root.Resumable, root.Resume = p.doc, root.Children > 0, resume
	root.Metadata[keyProfile] = string(p.Profile)
	if p.Name != "" {
		root.Metadata[keyName] = p.Name
	}
	outcome, err := client.Send(ctx, root)
	if err != nil {
		return err
	}
	// The root is pinned by now, whatever becomes of the connection.
	if err := client.Checkpoint(ctx, p.doc); err != nil && !passing(err) {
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
	p.result.URI = pipestream.URI{Authority: p.Address, Session: p.Session, Entity: outcome.ID}.String()
	p.result.Resumed = outcome.Resumed
	return nil
}
