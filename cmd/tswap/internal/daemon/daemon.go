// Package daemon starts a node with its servers and doors, and connects a command to
// a node.
//
// One process at a time has a repo. If that is a daemon, every other command goes
// through its control API. Otherwise a command starts a node of its own and serves
// the same API to itself over pipes. The control API never listens beyond loopback.
package daemon

import (
	"context"
	"errors"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door"
	"github.com/tensorswap/tswap/cmd/tswap/internal/guard"
	"github.com/tensorswap/tswap/internal/system/repo"
	"github.com/tensorswap/tswap/node"
)

const (
	// lockPoll is how often to try again for a repo that another command has.
	lockPoll = 50 * time.Millisecond
	// quietWait is how long that may go on before the user is told.
	quietWait = 300 * time.Millisecond
	// findTimeout is how long a running daemon has to say who it is.
	findTimeout = 5 * time.Second
)

// Options says what a daemon serves.
type Options struct {
	// HTTP is the HOST:PORT of its site: the mirror, the gateway and the status page.
	// The control API is there too if that is on loopback, and otherwise on a loopback
	// port of its own.
	HTTP string
	// HeldOnly says whether the site serves only what the node holds. Nil means that
	// it does unless it is on loopback.
	HeldOnly *bool
	// Timeout is how long the site waits for peers.
	Timeout time.Duration
	Doors   door.Config
	// Guards, if not nil, stops calls while the daemon lacks a guard that its repo asks for.
	Guards *guard.Watch
}

// Conn is a command's connection to a repo's node. It must be closed.
type Conn struct {
	Client *control.Client
	// Other is the daemon that was already running on the repo. It is nil if the node
	// is this process's own.
	Other *control.Identity

	own      *instance
	dir      repo.Dir
	patience time.Duration
}

// Connect connects to the daemon that runs on cfg.Repo. If there is none, it starts a
// node that only this process can call. While another command has the repo it waits,
// as w says.
func Connect(ctx context.Context, cfg node.Config, w Wait) (*Conn, error) {
	return open(ctx, cfg, w, func(in *instance) (*control.Client, error) { return in.serveInProcess(w.Stuck) })
}

// Start is like Connect, except that a node that it starts is the repo's daemon, and
// serves what o says until the Conn is closed.
func Start(ctx context.Context, cfg node.Config, o Options, w Wait) (*Conn, error) {
	return open(ctx, cfg, w, func(in *instance) (*control.Client, error) { return in.listen(o) })
}

// ErrNone means that no daemon runs on a repo.
var ErrNone = errors.New("no daemon is running")

// Attach is like Connect, except that it starts no node, and fails with ErrNone instead.
func Attach(ctx context.Context, dir repo.Dir, w Wait) (*Conn, error) {
	conn, err := findDaemon(ctx, dir, w.patience())
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return nil, errFrozen(dir, min(findTimeout, w.patience()))
	case err != nil:
		return nil, ErrNone
	}
	return conn, nil
}

// Close stops the node and its servers, if they are this process's own.
func (c *Conn) Close() error {
	if c.own == nil {
		return nil
	}
	return c.own.close()
}

func open(ctx context.Context, cfg node.Config, w Wait, serve func(*instance) (*control.Client, error)) (*Conn, error) {
	dir := repo.Dir(cfg.Repo)
	started := time.Now()
	quiet := newSilence(dir)
	notify := w.Notify
	for {
		n, err := node.New(cfg)
		if err == nil {
			control.RemoveURL(dir) // a daemon that was killed leaves its URL behind
			return serveOwn(n, serve)
		}
		if !errors.Is(err, node.ErrLocked) {
			return nil, err
		}
		// Another process has the repo. If no daemon answers, it is a short command.
		conn, err := findDaemon(ctx, dir, w.patience())
		if _, refused := errors.AsType[*control.Error](err); err == nil || refused {
			return conn, err
		}
		if quiet.length() >= w.patience() {
			return nil, errSilent(dir, w.patience(), err)
		}
		if notify != nil && time.Since(started) > quietWait {
			if err := notify(); err != nil {
				return nil, err
			}
			notify = nil
			quiet.since = time.Now()
		}
		select {
		case <-time.After(lockPoll):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// serveOwn starts n's servers. If that fails, it closes n.
func serveOwn(n *node.Node, serve func(*instance) (*control.Client, error)) (*Conn, error) {
	own := &instance{node: n, doors: door.New(n)}
	client, err := serve(own)
	if err != nil {
		_ = own.close()
		return nil, err
	}
	return &Conn{Client: client, own: own}, nil
}

func findDaemon(ctx context.Context, dir repo.Dir, patience time.Duration) (*Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, min(findTimeout, patience))
	defer cancel()
	client, id, err := control.Find(ctx, dir)
	if err != nil {
		return nil, err
	}
	return &Conn{Client: client, Other: &id, dir: dir, patience: patience}, nil
}
