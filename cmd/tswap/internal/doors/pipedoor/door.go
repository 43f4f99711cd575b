package pipedoor

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/pipestream"
)

// These start the door's keys in the store.
const (
	claimKeys   = "doors/pipestream/ledger/"
	journalKeys = "doors/pipestream/journal/"
	docKeys     = "doors/pipestream/document/"
	pageKeys    = "doors/pipestream/page/"
	resetKey    = "doors/pipestream/reset"
)

// sweepPeriod is how often the door drops what has expired or lost its pin.
const sweepPeriod = time.Minute

// Config is what a Door works with.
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

// Door is the server.
type Door struct {
	Config
	store    *blockstore.Store
	spool    string // the folder for payloads that wait to be verified
	server   *pipestream.Server
	journals *journals
	webhook  *webhook
	stop     context.CancelFunc
	running  sync.WaitGroup
}

// Open starts serving on conn.
func Open(conn net.PacketConn, cfg Config) (_ *Door, err error) {
	d := &Door{Config: cfg, store: cfg.Node.Blockstore(), spool: filepath.Join(cfg.Node.Repo(), "spool")}
	serving, err := ParseLimits(cfg.Limits)
	if err != nil {
		return nil, err
	}
	if serving.ResetKey, err = d.loadResetKey(); err != nil {
		return nil, err
	}
	if err := os.RemoveAll(d.spool); err != nil {
		return nil, err
	}
	if d.journals, err = loadJournals(cfg.Node); err != nil {
		return nil, err
	}
	d.webhook = newWebhook(cfg.Webhook, cfg.Node.Logger())
	ready := make(chan struct{})
	defer close(ready)
	serving.TLS, serving.NeedToken, serving.Ledger = cfg.TLS, true, ledger{d.store}
	serving.Open = func(ctx context.Context, s *pipestream.Session) (*pipestream.Pipeline, error) {
		<-ready
		return d.admit(ctx, s)
	}
	if d.server, err = pipestream.Serve(conn, serving); err != nil {
		d.journals.close()
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	d.stop = stop
	d.running.Go(func() { d.keepHouse(ctx) })
	d.running.Go(func() { d.webhook.deliver(ctx) })
	return d, nil
}

func (d *Door) loadResetKey() (*[32]byte, error) {
	var key [32]byte
	if stored, err := d.store.Meta(resetKey); err == nil && copy(key[:], stored) == len(key) {
		return &key, nil
	}
	_, _ = rand.Read(key[:]) // it cannot fail
	return &key, d.store.SetMeta(resetKey, key[:])
}

func (d *Door) admit(ctx context.Context, s *pipestream.Session) (*pipestream.Pipeline, error) {
	unauthorized := func(err error) error { return &pipestream.Error{Code: pipestream.Unauthorized, Message: err.Error()} }
	granted, owner, err := d.Authorize(ctx, s.Token)
	if err != nil {
		return nil, unauthorized(err)
	}
	context.AfterFunc(granted, func() { s.End(unauthorized(context.Cause(granted))) })
	return (&stages{Door: d, session: s.ID, owner: owner}).pipeline(), nil
}

func (d *Door) keepHouse(ctx context.Context) {
	d.journals.sweep(d.server.States)
	d.journals.hold(ctx)
	for swept, releases := false, uint64(0); ; {
		if now := d.store.Releases(); !swept || now != releases {
			swept, releases = d.Index.Sweep() == nil, now
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(sweepPeriod):
		}
		d.journals.sweep(d.server.States)
	}
}

// Close ends every push. Each can be resumed.
func (d *Door) Close() error {
	err := d.server.Close()
	d.stop()
	d.running.Wait()
	d.journals.close()
	return err
}

// ledger keeps claim checks in the store.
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
