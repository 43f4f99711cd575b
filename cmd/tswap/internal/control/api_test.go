package control

import (
	"io"
	"net/http"
	"os"
	"runtime"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/system/repo"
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
		badBody := http.StatusBadRequest
		if name == "car/import" { // its body is a file, and a bad file is a failure
			badBody = http.StatusInternalServerError
		}
		for _, c := range []struct {
			token, host, origin string
			want                int
		}{
			{"", "", "", http.StatusUnauthorized},
			{s.token + "x", "", "", http.StatusUnauthorized},
			{s.token, "rebound.example", "", http.StatusForbidden},
			{s.token, "", "http://page.example", http.StatusForbidden},
			{s.token, "", "null", http.StatusForbidden},
			{s.token, "", s.url, badBody}, // let in, to find the body bad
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
	page, err := os.ReadFile("../../../../docs/api.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, r := range routes() {
		if name, _ := r.route(nil); !strings.Contains(string(page), "| `"+name+"` |") {
			t.Errorf("docs/api.md lacks %s", name)
		}
	}
}

func TestASiteThatIsNotOnLoopbackHasNoAPIAndFetchesNothing(t *testing.T) {
	n, err := node.New(node.Config{Repo: t.TempDir(), Network: node.Private, Offline: true})
	if err != nil {
		t.Fatal(err)
	}
	s, err := Listen(n, Options{HTTP: "0.0.0.0:0"})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	if _, err := ID.Call(t.Context(), newClient(s.siteURL, s.token, nil), None{}, nil); err == nil {
		t.Error("the site answers the API")
	}
	if id, err := ID.Call(t.Context(), s.Client(), None{}, nil); err != nil || id.HTTP != s.siteURL {
		t.Errorf("%+v, %v", id, err)
	}
	resp, err := s.Client().http.Get(s.siteURL + "/ipfs/bafkreibm6jg3ux5qumhcn2b3flc3tyu6dmlb4xa7u5bf44yegnrjhc4yeq")
	if err != nil || resp.Body.Close() != nil || resp.StatusCode != http.StatusNotFound || len(n.Sessions()) > 0 {
		t.Errorf("%v, %v, with the sessions %v", resp, err, n.Sessions())
	}
}
