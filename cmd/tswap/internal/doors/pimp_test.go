package doors

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/stream/pimp"
)

func (c *crossing) pimpClient(token string) *pimpClient {
	to, err := parseRemote(c.url, token)
	c.check(err)
	client, err := dialPimp(c.Context(), to)
	c.check(err)
	c.Cleanup(client.close)
	return client
}

func (c *crossing) pimpFile(size int) (ref string, data []byte) {
	path, data := filepath.Join(c.TempDir(), "file"), bytes.Repeat([]byte("weights"), size/7)
	c.check(os.WriteFile(path, data, 0o644))
	return c.share(path, model.TensorV1), data
}

func TestAPimpJobSurvivesARestartAndItsSpaceComesBack(t *testing.T) {
	t.Parallel()
	c := newCrossing(t, pimpDoor(), 0)
	ref, want := c.pimpFile(1 << 20)
	client := c.pimpClient(c.read)
	job, err := client.start(c.Context(), pimpRequest{Op: "read", order: order{Ref: ref}})
	c.check(err)
	read := func() {
		r, err := client.Open(c.Context(), job)
		c.check(err)
		if got, err := io.ReadAll(r); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("read %d bytes of %d: %v", len(got), len(want), err)
		}
	}
	read()
	c.check(c.shut())
	again, err := Open(c.node, Config{Serve: []string{"pimp=127.0.0.1:0"}})
	c.check(err)
	defer again.Close()
	c.url = again.Endpoints()["pimp"]
	old := client.url
	client = c.pimpClient(c.read)
	job.WriteURL = strings.Replace(job.WriteURL, old, client.url, 1)
	read()
	c.check(client.Delete(c.Context(), job))
	c.until("the buffer is empty", func() bool {
		left, err := os.ReadDir(filepath.Join(c.node.Repo(), "pimp"))
		return err == nil && len(left) == 0
	})
}

func TestAPimpPullAsksAgainForJobsThatExpired(t *testing.T) {
	t.Parallel()
	c := newCrossing(t, pimpDoor(), 0)
	ref, want := c.pimpFile(pimpRange + 1000)
	from, err := parseRemote(c.url, c.read)
	c.check(err)
	_, stream, err := pimpPull(c.Context(), from, order{Ref: ref})
	c.check(err)
	defer stream.Close()
	first := make([]byte, 5)
	_, err = io.ReadFull(stream, first)
	c.check(err)
	for _, j := range stream.(*pimpStream).jobs {
		c.check(c.pimpClient(c.read).Delete(c.Context(), j))
	}
	if rest, err := io.ReadAll(stream); err != nil || !bytes.Equal(first, want[:5]) || !bytes.Equal(rest, want[5:]) {
		t.Errorf("read %d bytes of %d: %v", len(rest)+5, len(want), err)
	}
}

func TestThePimpDoorRefusesWhatItCannotDo(t *testing.T) {
	t.Parallel()
	c := newCrossing(t, pimpDoor(), 0)
	ref, _ := c.pimpFile(100)
	client := c.pimpClient(c.write)
	saying := func(text string) *pimp.Task {
		return &pimp.Task{Run: func(_ context.Context, w io.Writer) error { _, err := io.WriteString(w, text); return err }}
	}
	var at pimpReceipt
	c.check(client.ask(c.Context(), pimpRequest{Op: "push"}, saying(`{"profile":"tensor-v1","manifest":{"entries":[{"type":"file","size":1}],"parts":[{"size":1}],"size":1}}`), &at))
	for want, q := range map[string]pimpRequest{
		"op is":        {Op: "steal"},
		"at most":      {Op: "read", Length: pimpMaxRange + 1},
		"has 98 bytes": {Op: "read", order: order{Ref: ref}, Offset: 99},
		"no longer":    {Op: "read", order: order{Ref: ref}, CID: "another"},
		"at offset 0":  {Op: "append", Upload: at.Upload, Offset: 1},
	} {
		if err := client.ask(c.Context(), q, nil, new(any)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: %v", q, err)
		}
	}
	err := c.pimpClient(c.token(Write)).ask(c.Context(), pimpRequest{Op: "append", Upload: at.Upload}, saying("x"), &at)
	if err == nil || !strings.Contains(err.Error(), "no such upload") {
		t.Errorf("another token's upload: %v", err)
	}
}

func TestThePimpStoreKeepsAReserveOnTheDisk(t *testing.T) {
	s, err := openPimpStore(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	s.free = func(string) (uint64, error) { return pimpReserve + 100, nil }
	if err := s.Save("job", []byte("{}"), map[int][]byte{0: make([]byte, 100)}); !errors.Is(err, &pimp.StatusError{Status: 507}) {
		t.Error(err)
	}
}
