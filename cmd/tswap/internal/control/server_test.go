package control

import (
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door"
	"github.com/tensorswap/tswap/node"
)

const testToken = "secret"

// serve answers the API for a new node, and returns its URL.
func serve(t *testing.T) string {
	n, err := node.New(node.Config{Repo: t.TempDir(), Network: node.Private, Offline: true})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = n.Close() })
	api := &Server{Node: n, Doors: door.New(n), Token: testToken}
	server := httptest.NewServer(api.Handler(http.NotFoundHandler()))
	t.Cleanup(server.Close)
	return server.URL
}

func TestEveryRouteChecksTokenHostAndOrigin(t *testing.T) {
	url := serve(t)
	for _, r := range routes() {
		name, _ := r.route(nil)
		badBody := http.StatusBadRequest
		if name == "car/import" { // its body is a file, and a bad file is a failure
			badBody = http.StatusInternalServerError
		}
		for _, c := range []struct {
			token, host, origin string
			want                int
		}{
			{"", "", "", http.StatusUnauthorized},
			{testToken + "x", "", "", http.StatusUnauthorized},
			{testToken, "rebound.example", "", http.StatusForbidden},
			{testToken, "", "http://page.example", http.StatusForbidden},
			{testToken, "", "null", http.StatusForbidden},
			{testToken, "", url, badBody}, // let in, to find the body bad
		} {
			req, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, url+prefix+name, strings.NewReader(`{"no such field": 1}`))
			req.Host = c.host
			req.Header.Set("Authorization", "Bearer "+c.token)
			req.Header.Set("Origin", c.origin)
			resp, err := NewClient(url, testToken, nil).http.Do(req)
			if err != nil {
				t.Fatal(err)
			}
			body, _ := io.ReadAll(resp.Body)
			resp.Body.Close()
			if resp.StatusCode != c.want || !strings.Contains(string(body), `"error"`) {
				t.Errorf("%s with %+v: %s %s", name, c, resp.Status, body)
			}
		}
	}
}

func TestEveryRouteIsDocumented(t *testing.T) {
	page, err := os.ReadFile("../../../../docs/reference/api.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, r := range routes() {
		if name, _ := r.route(nil); !strings.Contains(string(page), "| `"+name+"` |") {
			t.Errorf("docs/reference/api.md lacks %s", name)
		}
	}
}
