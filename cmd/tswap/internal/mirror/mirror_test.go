package mirror

import (
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/web"
	"github.com/tensorswap/tswap/cmd/tswap/internal/web/webtest"
	"github.com/tensorswap/tswap/node"
)

func newFixture(t *testing.T, policy web.Policy) *webtest.Fixture {
	return webtest.New(t, func(n *node.Node) http.Handler {
		m := New(n, policy)
		mux := http.NewServeMux()
		mux.Handle(APIPrefix, m.API())
		mux.Handle("/", m.Files(http.NotFoundHandler()))
		return mux
	})
}

func TestTheMirrorServesFilesAsHubClientsExpect(t *testing.T) {
	f := newFixture(t, web.Policy{})
	const file = " /ipfs/ROOT/resolve/main/model.safetensors"
	head, _ := f.Ask(200, "HEAD"+file)
	commit := head.Get("X-Repo-Commit")
	tag := head.Get("ETag")
	if !regexp.MustCompile(`^[0-9a-f]{40}$`).MatchString(commit) || len(tag) != 42 || head.Get("Content-Length") == "" {
		t.Errorf("%v", head)
	}
	if _, body := f.Ask(200, "GET /ipfs/ROOT/resolve/"+commit+"/model.safetensors"); body != string(f.Model) {
		t.Error("the file differs")
	}
	size := len(f.Model)
	for wanted, want := range map[string][]byte{"bytes=0-0": f.Model[:1], "bytes=-3": f.Model[size-3:], "bytes=2000000-": f.Model[2_000_000:], "bytes=5-99999999": f.Model[5:]} {
		if h, body := f.Ask(206, "GET"+file, "Range", wanted); body != string(want) || h.Get("Content-Range") == "" {
			t.Errorf("%s: %d bytes", wanted, len(body))
		}
	}
	f.Ask(416, "GET"+file, "Range", "bytes=99999999-")
	f.Ask(304, "GET"+file, "If-None-Match", tag)
	f.Ask(200, "GET /ipfs/ROOT/resolve/main/empty", "Range", "bytes=0-0")

	webtest.Must(f.Node.Pin(t.Context(), f.Root, node.PinOptions{Name: "org/model"}))
	if h, body := f.Ask(200, "GET /org/model/resolve/main/sub%20dir/page.html"); body != webtest.Script || h.Get("X-Repo-Commit") != commit {
		t.Errorf("%q, %v", body, h)
	}
}

func TestOnlyARealAbsenceIsA404(t *testing.T) {
	f := newFixture(t, web.Policy{})
	for path, code := range map[string]string{
		"/ipfs/ROOT/resolve/main/nope": "EntryNotFound", "/ipfs/ROOT/resolve/main/sub%20dir": "EntryNotFound",
		"/ipfs/ROOT/resolve/v2/empty": "RevisionNotFound", "/org/nope/resolve/main/empty": "RepoNotFound",
		"/api/models/ipfs/ROOT/tree/main/nope": "EntryNotFound", "/api/models/nope": "RepoNotFound",
	} {
		if h, _ := f.Ask(404, "HEAD "+path); h.Get("X-Error-Code") != code {
			t.Errorf("%s: %q, want %s", path, h.Get("X-Error-Code"), code)
		}
	}
	f = newFixture(t, web.Policy{Timeout: 300 * time.Millisecond})
	for _, path := range []string{"/ipfs/" + webtest.Nowhere + "/resolve/main/f", "/api/models/ipfs/" + webtest.Nowhere} {
		if h, _ := f.Ask(504, "GET "+path); h.Get("X-Error-Code") != "" {
			t.Errorf("%s: a timeout has the code %q", path, h.Get("X-Error-Code"))
		}
	}
}

func TestTheMirrorListsARepo(t *testing.T) {
	f := newFixture(t, web.Policy{})
	const api = " /api/models/ipfs/ROOT"
	pathField := regexp.MustCompile(`"(?:path|rfilename)":"(.*?)"`)
	for _, c := range []struct{ request, contentType, want string }{
		{"GET" + api + "/revision/main", "", "empty,model.safetensors,sub dir/page.html"},
		{"GET" + api + "/tree/main", "", "empty,model.safetensors,sub dir"},
		{"GET" + api + "/tree/main?recursive=True", "", "empty,model.safetensors,sub dir,sub dir/page.html"},
		{"GET" + api + "/tree/main/sub%20dir", "", "sub dir/page.html"},
		{"POST" + api + `/paths-info/main {"paths":["empty","nope"]}`, "application/json", "empty"},
		{"POST" + api + "/paths-info/main paths=empty&paths=sub+dir", "application/x-www-form-urlencoded", "empty,sub dir"},
	} {
		_, body := f.Ask(200, c.request, "Content-Type", c.contentType)
		var names []string
		for _, m := range pathField.FindAllStringSubmatch(body, -1) {
			names = append(names, m[1])
		}
		if got := strings.Join(names, ","); got != c.want {
			t.Errorf("%s listed %q, want %q", c.request, got, c.want)
		}
	}
}

func FuzzRequests(f *testing.F) {
	f.Add("/org/model/resolve/main/a%20b", "bytes=1-2", int64(9))
	f.Fuzz(func(t *testing.T, path, wanted string, size int64) {
		if at, ok := parsePath(path, "resolve"); ok && (at.repo == "" || at.action != "" && at.action != "resolve") {
			t.Errorf("%q gave %+v", path, at)
		}
		size = max(size, 0)
		if offset, length, _ := byteRange(wanted, size); offset < 0 || length < 0 || length > size-offset {
			t.Errorf("%q of %d gave %d+%d", wanted, size, offset, length)
		}
	})
}
