package hub

import (
	"bytes"
	"crypto/sha1"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

const commit = "0123456789abcdef0123456789abcdef01234567"

var (
	config  = []byte(`{"layers": 2}`)
	weights = bytes.Repeat([]byte("0123456789"), 30_000)
)

// fake is a hub whose large file lies on another server, behind a redirect.
type fake struct {
	hub, cdn *httptest.Server
	// large is the path that the hub lists for the large file.
	large string
	// serve answers the nth request for the large file, from 1.
	serve func(n int, w http.ResponseWriter, r *http.Request)

	mu     sync.Mutex
	ranges []string
}

func whole(_ int, w http.ResponseWriter, r *http.Request) {
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(weights))
}

func newFake(t *testing.T, serve func(int, http.ResponseWriter, *http.Request)) *fake {
	f := &fake{serve: serve, large: "sub dir/model#1.bin"}
	f.cdn = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "" {
			t.Error("the token went to another host")
		}
		f.mu.Lock()
		f.ranges = append(f.ranges, r.Header.Get("Range"))
		n := len(f.ranges)
		f.mu.Unlock()
		f.serve(n, w, r)
	}))
	f.hub = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		const tree, files = "/api/models/org/model/tree/" + commit, "/org/model/resolve/" + commit + "/"
		switch {
		case r.Header.Get("Authorization") != "Bearer secret":
			w.WriteHeader(http.StatusUnauthorized)
		case r.URL.EscapedPath() == "/api/models/org/model/revision/refs%2Fpr%2F1":
			fmt.Fprintf(w, `{"sha": %q}`, commit)
		case r.URL.Path == tree && !r.URL.Query().Has("cursor"):
			w.Header().Set("Link", `<`+f.hub.URL+tree+`?cursor=2>; rel="next"`)
			fmt.Fprintf(w, `[{"type": "directory", "path": "sub dir"}, {"type": "file", "path": "config.json", "size": %d, "oid": "%x"}]`,
				len(config), sha1.Sum(fmt.Appendf(nil, "blob %d\x00%s", len(config), config)))
		case r.URL.Path == tree:
			path, _ := json.Marshal(f.large)
			fmt.Fprintf(w, `[{"type": "file", "path": %s, "size": %d, "oid": "00", "lfs": {"oid": "%x"}}]`, path, len(weights), sha256.Sum256(weights))
		case r.URL.Path == files+"config.json":
			_, _ = w.Write(config)
		case r.URL.Path == files+f.large:
			http.Redirect(w, r, f.cdn.URL, http.StatusFound)
		default:
			w.Header().Set("X-Error-Code", "RevisionNotFound")
			w.WriteHeader(http.StatusNotFound)
		}
	}))
	t.Cleanup(f.cdn.Close)
	t.Cleanup(f.hub.Close)
	return f
}

func (f *fake) fetch(t *testing.T, name, token, dir string) error {
	endpoint, _ := url.Parse(f.hub.URL)
	c := newClient(endpoint, token)
	repo, err := c.ParseRepo(name)
	if err != nil {
		return err
	}
	s, err := c.Snapshot(t.Context(), repo)
	if err != nil {
		return err
	}
	var done atomic.Int64
	if err := c.Download(t.Context(), s, dir, &done); err != nil {
		return err
	}
	large, _ := os.ReadFile(filepath.Join(dir, f.large))
	small, _ := os.ReadFile(filepath.Join(dir, "config.json"))
	if !bytes.Equal(large, weights) || !bytes.Equal(small, config) || done.Load() != int64(len(weights)+len(config)) {
		t.Errorf("got %d and %d bytes, and counted %d", len(large), len(small), done.Load())
	}
	return nil
}

const name = "hf://org/model@refs/pr/1"

func TestADownloadRetriesAndResumes(t *testing.T) {
	f := newFake(t, func(n int, w http.ResponseWriter, r *http.Request) {
		switch n {
		case 1:
			w.WriteHeader(http.StatusTooManyRequests)
		case 2:
			w.Header().Set("Content-Length", fmt.Sprint(len(weights)))
			_, _ = w.Write(weights[:100_000])
		default:
			whole(n, w, r)
		}
	})
	if err := f.fetch(t, name, "secret", t.TempDir()); err != nil || fmt.Sprint(f.ranges) != "[  bytes=100000-]" {
		t.Errorf("%v after the ranges %q", err, f.ranges)
	}
}

func TestWhatAnEarlierRunLeftIsUsedOnlyIfItIsRight(t *testing.T) {
	ignoresRange := func(_ int, w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(weights) }
	for what, c := range map[string]struct {
		left  []byte
		serve func(int, http.ResponseWriter, *http.Request)
		want  string
	}{
		"a good start":   {weights[:7], whole, "[bytes=7-]"},
		"all of it":      {weights, whole, "[]"},
		"a bad start":    {[]byte("garbage"), whole, "[bytes=7- ]"},
		"too much":       {append([]byte("x"), weights...), whole, "[]"},
		"no ranges here": {weights[:7], ignoresRange, "[bytes=7-]"},
	} {
		f := newFake(t, c.serve)
		dir := t.TempDir()
		f.large = "model.bin"
		if err := os.WriteFile(filepath.Join(dir, f.large), c.left, 0o644); err != nil {
			t.Fatal(err)
		}
		if err := f.fetch(t, name, "secret", dir); err != nil || fmt.Sprint(f.ranges) != c.want {
			t.Errorf("%s: %v after the ranges %q", what, err, f.ranges)
		}
	}
}

func TestEachFailureSaysWhy(t *testing.T) {
	wrong := newFake(t, func(_ int, w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, len(weights))) })
	escaping := newFake(t, whole)
	escaping.large = "../outside"
	for want, err := range map[string]error{
		"set HF_TOKEN":            wrong.fetch(t, name, "", t.TempDir()),
		"RevisionNotFound":        wrong.fetch(t, "hf://org/model", "secret", t.TempDir()),
		"does not match the hash": wrong.fetch(t, name, "secret", t.TempDir()),
		"impossible file":         escaping.fetch(t, name, "secret", t.TempDir()),
		"is not hf://ORG/MODEL":   wrong.fetch(t, "hf://org/../model", "secret", t.TempDir()),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestAModelMayBeNamedByItsPage(t *testing.T) {
	c, err := New(" http://hub.invalid:81/under/\n", "")
	if err != nil {
		t.Fatal(err)
	}
	const page = "https://huggingface.co/org/model"
	for text, want := range map[string]string{
		page:                                 "org/model@main",
		" " + page + "/?library=x#usage\n":   "org/model@main",
		page + ".git":                        "org/model@main",
		page + "/tree/v1.0":                  "org/model@v1.0",
		page + "/tree/refs%2Fpr%2F7":         "org/model@refs/pr/7",
		page + "/tree/refs/pr/7":             "org/model@refs/pr/7",
		page + "/commit/" + commit:           "org/model@" + commit,
		"HTTPS://HF.co/gpt2":                 "gpt2@main",
		"https://hf.co/gpt2/tree/main":       "gpt2@main",
		"http://hub.invalid:81/under/org/m":  "org/m@main",
		"HF://org/model@v2":                  "org/model@v2",
		page + "/tree/main/onnx":             "a part of a model",
		page + "/blob/main/config.json":      "a part of a model",
		page + "/resolve/main/a.gguf":        "a part of a model",
		page + "/discussions/3":              "not a model's page",
		"https://huggingface.co/datasets/a":  "not a model's page",
		"https://huggingface.co/spaces/a/b":  "not a model's page",
		"https://huggingface.co/":            "not a model's page",
		"https://huggingface.co.invalid/a/b": "not the Hugging Face hub",
	} {
		repo, err := c.ParseRepo(text)
		if !IsName(text) || err == nil && repo.ID+"@"+repo.Revision != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %+v, %v", text, repo, err)
		}
	}
}

func FuzzParseRepo(f *testing.F) {
	f.Add(name)
	f.Add("https://huggingface.co/org/model/tree/refs%2Fpr%2F1?x=1")
	c, _ := New("", "")
	f.Fuzz(func(t *testing.T, text string) {
		if repo, err := c.ParseRepo(text); err == nil && (!filepath.IsLocal(repo.ID) || strings.ContainsAny(repo.ID, "?#%") || repo.Revision == "") {
			t.Errorf("%q gave %+v", text, repo)
		}
	})
}
