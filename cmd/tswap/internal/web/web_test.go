package web

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/tensorswap/tswap/node"
)

func TestEachKindOfErrorHasItsStatusAndCode(t *testing.T) {
	for _, c := range []struct {
		sentinel  error
		code      string
		api, site int
	}{
		{node.ErrInvalid, "invalid", 400, 400},
		{node.ErrUnavailable, "unavailable", 504, 504},
		{fs.ErrNotExist, "not_found", 404, 404},
		{fs.ErrExist, "exists", 409, 502},
		{node.ErrClosed, "closed", 503, 503},
		{io.ErrUnexpectedEOF, "failed", 500, 502},
	} {
		err := fmt.Errorf("get: %w", c.sentinel)
		if status, code := APIStatus(err); status != c.api || code != c.code {
			t.Errorf("%v is %d %q in the API, want %d %q", err, status, code, c.api, c.code)
		}
		if status := SiteStatus(err); status != c.site {
			t.Errorf("%v is %d on the site, want %d", err, status, c.site)
		}
		if back := Sentinel(c.code); errors.Is(err, back) != (c.code != "failed") {
			t.Errorf("%q stands for %v", c.code, back)
		}
	}
}

func TestALoopbackSiteAnswersOnlyLoopbackHosts(t *testing.T) {
	ok := http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})
	for host, want := range map[string]int{
		"localhost": 200, "localhost:8747": 200, "127.0.0.1:8747": 200, "[::1]": 200, "[::1]:8747": 200,
		"0.0.0.0:8747": 403, "192.0.2.1": 403, "localhost.example": 403,
	} {
		w := httptest.NewRecorder()
		Policy{Loopback: true}.Guard(ok).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "http://"+host+"/", nil))
		if w.Code != want || w.Header().Get("X-Content-Type-Options") != "nosniff" {
			t.Errorf("%s: %d with %v, want %d", host, w.Code, w.Header(), want)
		}
	}
}
