package daemon

import (
	"context"
	"net"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/internal/system/repo"
	"github.com/tensorswap/tswap/node"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// frozenURL leads to a socket that takes calls and answers none, as a suspended daemon's does.
func frozenURL(t *testing.T) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return urlOf(l)
}

// heldRepo returns a repo that a node has open, with no server.
func heldRepo(t *testing.T) node.Config {
	cfg := offlineConfig(t)
	n, err := node.New(cfg)
	check(t, err)
	t.Cleanup(func() { _ = n.Close() })
	return cfg
}

func TestAWaitEndsOnlyWhenTheOtherProcessShowsNoLife(t *testing.T) {
	var waits sync.WaitGroup
	wantFailure := func(text string, wait func() error) {
		waits.Go(func() {
			if err := wait(); err == nil || !strings.Contains(err.Error(), text) {
				t.Errorf("got %v, want an error with %q", err, text)
			}
		})
	}
	connect := func(cfg node.Config) func() error {
		return func() error {
			c, err := Connect(t.Context(), cfg, Wait{})
			if err == nil {
				err = c.Close()
			}
			return err
		}
	}

	// This wait starts first, and outlasts those that fail.
	busy := offlineConfig(t)
	working, err := Connect(t.Context(), busy, Wait{})
	check(t, err)
	served := make(chan error, 1)
	go func() { served <- connect(busy)() }()

	wantFailure("has shown no progress", connect(heldRepo(t)))

	frozen := heldRepo(t)
	check(t, control.SaveURL(repo.Dir(frozen.Repo), frozenURL(t)))
	_, err = control.LoadToken(repo.Dir(frozen.Repo))
	check(t, err)
	wantFailure("has not answered", connect(frozen))
	wantFailure("has not answered", func() error {
		_, err := Attach(t.Context(), repo.Dir(frozen.Repo), Wait{})
		return err
	})

	tokenless := offlineConfig(t)
	start(t, tokenless, "127.0.0.1:0")
	check(t, os.Remove(repo.Dir(tokenless.Repo).Token()))
	wantFailure("its token cannot be read", connect(tokenless))

	midCall := &Conn{Client: control.NewClient(frozenURL(t), "", nil), Other: new(control.Identity), patience: minPatience}
	wantFailure("has not answered", func() error {
		ctx, stop := midCall.Watch(context.Background())
		defer stop()
		_, err := control.GC.Call(ctx, midCall.Client, control.None{}, nil)
		return err
	})

	waits.Wait()
	check(t, working.Close())
	check(t, <-served)
}
