package pipestream

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/pipestream"
)

// The door's keys in the block store. All but the last are prefixes.
const (
	claimKeys   = "doors/pipestream/ledger/"
	journalKeys = "doors/pipestream/journal/"
	docKeys     = "doors/pipestream/document/"
	pageKeys    = "doors/pipestream/page/"
	resetKey    = "doors/pipestream/reset"
)

// sweepPeriod is how often the door drops what has expired or lost its pin.
const sweepPeriod = time.Minute

// Config is what the server needs.
type Config struct {
	Node  *node.Node
	Index *Index
	TLS   *tls.Config
	// Authority is the HOST:PORT for URIs.
	Authority string
	// Authorize checks a token for writing, and names its holder. The context that it
	// returns ends when the token is revoked.
	Authorize func(ctx context.Context, token string) (_ context.Context, owner string, _ error)
	// Limits is for ParseLimits, and Webhook, if not empty, for ParseWebhook.
	Limits  []string
	Webhook string
}

// server is the running door.
type server struct {
	Config
	store    *blockstore.Store
	spool    string // the folder for payloads that wait to be verified
	quic     *pipestream.Server
	journals *journals
	webhook  *webhook
	stop     context.CancelFunc
	running  sync.WaitGroup
}

// Serve runs the door on conn until what it returns is closed.
func Serve(conn net.PacketConn, cfg Config) (_ io.Closer, err error) {
	s := &server{Config: cfg, store: cfg.Node.Blockstore(), spool: filepath.Join(cfg.Node.Repo(), "spool")}
	serving, err := ParseLimits(cfg.Limits)
	if err != nil {
		return nil, err
	}
	if serving.ResetKey, err = s.loadResetKey(); err != nil {
		return nil, err
	}
	if err := os.RemoveAll(s.spool); err != nil {
		return nil, err
	}
	if s.journals, err = loadJournals(cfg.Node); err != nil {
		return nil, err
	}
	s.webhook = newWebhook(cfg.Webhook, cfg.Node.Logger())
	// A session can open before Serve returns, and must wait until s.quic is set.
	ready := make(chan struct{})
	defer close(ready)
	serving.TLS = cfg.TLS
	serving.NeedToken = true
	serving.Ledger = ledger{s.store}
	serving.Open = func(ctx context.Context, session *pipestream.Session) (*pipestream.Pipeline, error) {
		<-ready
		return s.admit(ctx, session)
	}
	if s.quic, err = pipestream.Serve(conn, serving); err != nil {
		s.journals.close()
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	s.running.Go(func() { s.sweepLoop(ctx) })
	s.running.Go(func() { s.webhook.deliver(ctx) })
	return s, nil
}

// loadResetKey returns the key for QUIC's stateless resets. It is kept in the store so
// that, after a restart, clients learn at once that their connections are gone.
func (s *server) loadResetKey() (*[32]byte, error) {
	var key [32]byte
	if stored, err := s.store.Meta(resetKey); err == nil && copy(key[:], stored) == len(key) {
		return &key, nil
	}
	_, _ = rand.Read(key[:]) // it cannot fail
	return &key, s.store.SetMeta(resetKey, key[:])
}

// admit checks a new session's token, and ends the session if that is revoked.
func (s *server) admit(ctx context.Context, session *pipestream.Session) (*pipestream.Pipeline, error) {
	unauthorized := func(err error) error { return &pipestream.Error{Code: pipestream.Unauthorized, Message: err.Error()} }
	granted, owner, err := s.Authorize(ctx, session.Token)
	if err != nil {
		return nil, unauthorized(err)
	}
	context.AfterFunc(granted, func() { session.End(unauthorized(context.Cause(granted))) })
	return (&stages{server: s, session: session.ID, owner: owner}).pipeline(), nil
}

// sweepLoop protects the blocks of interrupted pushes from GC. Then, until ctx ends,
// it drops the journals that have expired and the indexes of unpinned documents.
func (s *server) sweepLoop(ctx context.Context) {
	s.journals.sweep(s.quic.States)
	s.journals.hold(ctx)
	var (
		swept    bool
		releases uint64
	)
	for {
		// The index can have changed only if the store has released something.
		if now := s.store.Releases(); !swept || now != releases {
			err := s.Index.Sweep()
			swept = err == nil
			releases = now
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(sweepPeriod):
		}
		s.journals.sweep(s.quic.States)
	}
}

// Close ends every push. Each can be resumed.
func (s *server) Close() error {
	err := s.quic.Close()
	s.stop()
	s.running.Wait()
	s.journals.close()
	return err
}

// ledger keeps claim checks in the block store. A claim check is PipeStream's record
// of an interrupted document, with which its sender can resume.
type ledger struct{ store *blockstore.Store }

func (l ledger) Store(key string, value []byte) error { return l.store.SetMeta(claimKeys+key, value) }

func (l ledger) Load() (map[string][]byte, error) {
	keys, err := l.store.MetaKeys(claimKeys)
	all := map[string][]byte{}
	for _, key := range keys {
		value, err := l.store.Meta(key)
		if err != nil && !errors.Is(err, blockstore.ErrCorrupt) { // a damaged one reads as expired
			return nil, err
		}
		all[key[len(claimKeys):]] = value
	}
	return all, err
}

func pageKey(prefix, owner string, page int) string {
	return fmt.Sprintf("%s%s/%08d", prefix, owner, page)
}

// dropKeys deletes every key that has a prefix.
func dropKeys(store *blockstore.Store, prefix string) error {
	keys, err := store.MetaKeys(prefix)
	for i := 0; i < len(keys) && err == nil; i++ {
		err = store.SetMeta(keys[len(keys)-1-i], nil)
	}
	return err
}
