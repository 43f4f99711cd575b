package api

import (
	"io"
	"net/http"
	"os"
	"runtime"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/repo"
	"github.com/tensorswap/tswap/node"
)

func listen(t *testing.T) (*Server, repo.Dir) {
	dir := repo.Dir(t.TempDir())
	n, err := node.New(node.Config{Repo: string(dir), Network: node.Private, Offline: true})
	if err != nil {
		t.Fatal(err)
	}
	s, err := Listen(n, Options{HTTP: "127.0.0.1:0"})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.Close() })
	return s, dir
}

func TestEveryRouteChecksTokenHostAndOrigin(t *testing.T) {
	s, dir := listen(t)
	if info, err := os.Stat(dir.Token()); err != nil || runtime.GOOS != "windows" && info.Mode().Perm() != 0o600 {
		t.Errorf("the token file: %v, %v", info, err)
	}
	for _, r := range routes() {
		name, _ := r.route(s)
		for _, c := range []struct {
			token, host, origin string
			want                int
		}{
			{"", "", "", http.StatusUnauthorized},
			{s.token + "x", "", "", http.StatusUnauthorized},
			{s.token, "rebound.example", "", http.StatusForbidden},
			{s.token, "", "http://page.example", http.StatusForbidden},
			{s.token, "", "null", http.StatusForbidden},
			{s.token, "", s.url, http.StatusBadRequest}, // let in, to find the body bad
		} {
			req, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, s.url+prefix+name, strings.NewReader(`{"no such field": 1}`))
			req.Host = c.host
			req.Header.Set("Authorization", "Bearer "+c.token)
			req.Header.Set("Origin", c.origin)
			resp, err := s.Client().http.Do(req)
			if err != nil {
				t.Fatal(err)
			}
			body, _ := io.ReadAll(resp.Body)
			if resp.Body.Close(); resp.StatusCode != c.want || !strings.Contains(string(body), `"error"`) {
				t.Errorf("%s with %+v: %s %s", name, c, resp.Status, body)
			}
		}
	}
}

func TestEveryRouteIsDocumented(t *testing.T) {
	page, err := os.ReadFile("../../docs/api.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, r := range routes() {
		if name, _ := r.route(nil); !strings.Contains(string(page), "| `"+name+"` |") {
			t.Errorf("docs/api.md lacks %s", name)
		}
	}
}
