package pimp

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/doortest"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/token"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/stream/pimp"
)

type fixture struct{ *doortest.Fixture }

func newFixture(t *testing.T) *fixture {
	return &fixture{doortest.New(t, doortest.Serving("pimp", false, Serve), 0)}
}

func (c *fixture) dial(secret string) *client {
	client, err := dial(c.Context(), c.Remote(secret))
	c.Check(err)
	c.Cleanup(client.close)
	return client
}

func (c *fixture) shareFile(size int) (ref string, data []byte) {
	path := filepath.Join(c.TempDir(), "file")
	data = bytes.Repeat([]byte("weights"), size/7)
	c.Check(os.WriteFile(path, data, 0o644))
	return c.Share(path, model.TensorV1), data
}

func TestAPimpJobSurvivesARestartAndItsSpaceComesBack(t *testing.T) {
	t.Parallel()
	c := newFixture(t)
	ref, want := c.shareFile(1 << 20)
	client := c.dial(c.ReadToken)
	job, err := client.start(c.Context(), request{Op: "read", Request: transfer.Request{Ref: ref}})
	c.Check(err)
	read := func() {
		r, err := client.Open(c.Context(), job)
		c.Check(err)
		if got, err := io.ReadAll(r); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("read %d bytes of %d: %v", len(got), len(want), err)
		}
	}
	read()
	c.Restart()
	old := client.url
	client = c.dial(c.ReadToken)
	job.WriteURL = strings.Replace(job.WriteURL, old, client.url, 1)
	read()
	c.Check(client.Delete(c.Context(), job))
	c.Until("the buffer is empty", func() bool {
		left, err := os.ReadDir(filepath.Join(c.Node.Repo(), "pimp"))
		return err == nil && len(left) == 0
	})
}

func TestAPimpPullAsksAgainForJobsThatExpired(t *testing.T) {
	t.Parallel()
	c := newFixture(t)
	ref, want := c.shareFile(rangeSize + 1000)
	from := c.Remote(c.ReadToken)
	_, stream, err := Pull(c.Context(), from, transfer.Request{Ref: ref})
	c.Check(err)
	defer stream.Close()
	first := make([]byte, 5)
	_, err = io.ReadFull(stream, first)
	c.Check(err)
	for _, j := range stream.(*rangeReader).jobs {
		c.Check(c.dial(c.ReadToken).Delete(c.Context(), j))
	}
	if rest, err := io.ReadAll(stream); err != nil || !bytes.Equal(first, want[:5]) || !bytes.Equal(rest, want[5:]) {
		t.Errorf("read %d bytes of %d: %v", len(rest)+5, len(want), err)
	}
}

func TestThePimpDoorRefusesWhatItCannotDo(t *testing.T) {
	t.Parallel()
	c := newFixture(t)
	ref, _ := c.shareFile(100)
	client := c.dial(c.WriteToken)
	saying := func(text string) *pimp.Task {
		return &pimp.Task{Run: func(_ context.Context, w io.Writer) error {
			_, err := io.WriteString(w, text)
			return err
		}}
	}
	var at receipt
	c.Check(client.ask(c.Context(), request{Op: "push"}, saying(`{"profile":"tensor-v1","manifest":{"entries":[{"type":"file","size":1}],"parts":[{"size":1}],"size":1}}`), &at))
	for want, q := range map[string]request{
		"op is":        {Op: "steal"},
		"at most":      {Op: "read", Length: maxRange + 1},
		"has 98 bytes": {Op: "read", Request: transfer.Request{Ref: ref}, Offset: 99},
		"no longer":    {Op: "read", Request: transfer.Request{Ref: ref}, CID: "another"},
		"at offset 0":  {Op: "append", Upload: at.Upload, Offset: 1},
	} {
		if err := client.ask(c.Context(), q, nil, new(any)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: %v", q, err)
		}
	}
	err := c.dial(c.NewToken(token.Write)).ask(c.Context(), request{Op: "append", Upload: at.Upload}, saying("x"), &at)
	if err == nil || !strings.Contains(err.Error(), "no such upload") {
		t.Errorf("another token's upload: %v", err)
	}
}

func TestThePimpDoorOpensWhateverAKillLeft(t *testing.T) {
	t.Parallel()
	c := newFixture(t)
	for name, left := range map[string]struct {
		content string
		kept    bool
	}{"00099.mem": {"", true}, "000099.vlog": {"", true}, "MANIFEST": {"", false}, "KEYREGISTRY": {"damaged, and long enough to be read as a registry", false}} {
		job := pimp.NewJob(c.dial(c.ReadToken).url)
		c.Check(c.dial(c.ReadToken).Register(c.Context(), job))
		c.Check(c.Close())
		segments, _ := filepath.Glob(filepath.Join(c.Node.Repo(), "pimp", "*"))
		for _, segment := range segments {
			c.Check(os.WriteFile(filepath.Join(segment, name), []byte(left.content), 0o600))
		}
		store, err := openJobStore(filepath.Join(c.Node.Repo(), "pimp"), c.Node.Logger())
		c.Check(err)
		if kept := store.jobs[job.ID] != nil; kept != left.kept {
			t.Errorf("with %s, the job was kept: %v", name, kept)
		}
		c.Check(store.Close())
		c.Close = func() error { return nil }
		c.Restart()
	}
}

func TestThePimpStoreKeepsAReserveOnTheDisk(t *testing.T) {
	s, err := openJobStore(t.TempDir(), slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	s.free = func(string) (uint64, error) { return diskReserve + 100, nil }
	if err := s.Save("job", []byte("{}"), map[int][]byte{0: make([]byte, 100)}); !errors.Is(err, &pimp.StatusError{Status: 507}) {
		t.Error(err)
	}
}
