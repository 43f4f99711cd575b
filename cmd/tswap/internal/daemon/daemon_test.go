package daemon

import (
	"net/http"
	"os"
	"runtime"
	"testing"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/internal/system/repo"
	"github.com/tensorswap/tswap/node"
)

func offlineConfig(t *testing.T) node.Config {
	return node.Config{Repo: t.TempDir(), Network: node.Private, Offline: true}
}

func start(t *testing.T, cfg node.Config, address string) *Conn {
	c, err := Start(t.Context(), cfg, Options{HTTP: address}, Wait{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func TestOnlyItsOwnerCanReadTheTokenFile(t *testing.T) {
	cfg := offlineConfig(t)
	start(t, cfg, "127.0.0.1:0")
	if info, err := os.Stat(repo.Dir(cfg.Repo).Token()); err != nil || runtime.GOOS != "windows" && info.Mode().Perm() != 0o600 {
		t.Errorf("the token file: %v, %v", info, err)
	}
}

func TestACommandUsesTheRunningDaemonAndLeavesItRunning(t *testing.T) {
	cfg := offlineConfig(t)
	daemon := start(t, cfg, "127.0.0.1:0")
	command, err := Connect(t.Context(), cfg, Wait{})
	if err != nil {
		t.Fatal(err)
	}
	if daemon.Other != nil || command.Other == nil || command.Other.ID != daemon.own.node.ID() {
		t.Errorf("the daemon found %+v, and the command %+v", daemon.Other, command.Other)
	}
	if err := command.Close(); err != nil {
		t.Fatal(err)
	}
	if _, err := control.ID.Call(t.Context(), daemon.Client, control.None{}, nil); err != nil {
		t.Errorf("after the command: %v", err)
	}
}

func TestACommandWaitsForAnotherToFinishWithTheRepo(t *testing.T) {
	cfg := offlineConfig(t)
	first, err := Connect(t.Context(), cfg, Wait{})
	if err != nil {
		t.Fatal(err)
	}
	waits := 0
	second, err := Connect(t.Context(), cfg, Wait{Notify: func() error {
		waits++
		return first.Close()
	}})
	if err != nil {
		t.Fatal(err)
	}
	defer second.Close()
	if id, err := control.ID.Call(t.Context(), second.Client, control.None{}, nil); err != nil || id.HTTP != "" || waits != 1 {
		t.Errorf("%+v, %v, after %d waits", id, err, waits)
	}
}

func TestASiteThatIsNotOnLoopbackHasNoAPIAndFetchesNothing(t *testing.T) {
	c := start(t, offlineConfig(t), "0.0.0.0:0")
	id, err := control.ID.Call(t.Context(), c.Client, control.None{}, nil)
	if err != nil || id.HTTP == "" {
		t.Fatalf("%+v, %v", id, err)
	}
	secret, err := control.LoadToken(repo.Dir(c.own.node.Repo()))
	if err != nil {
		t.Fatal(err)
	}
	if _, err := control.ID.Call(t.Context(), control.NewClient(id.HTTP, secret, nil), control.None{}, nil); err == nil {
		t.Error("the site answers the API")
	}
	for path, want := range map[string]int{
		"/healthz": http.StatusOK, // so id.HTTP is the site's URL
		"/ipfs/bafkreibm6jg3ux5qumhcn2b3flc3tyu6dmlb4xa7u5bf44yegnrjhc4yeq": http.StatusNotFound,
	} {
		resp, err := http.Get(id.HTTP + path)
		if err != nil {
			t.Fatal(err)
		}
		resp.Body.Close()
		if resp.StatusCode != want {
			t.Errorf("%s: %s, want %d", path, resp.Status, want)
		}
	}
	if sessions := c.own.node.Sessions(); len(sessions) > 0 {
		t.Errorf("it ran the sessions %v", sessions)
	}
}
