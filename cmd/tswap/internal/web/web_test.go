package web

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/tensorswap"
)

const (
	script  = "<html><script>alert(1)</script>"
	nowhere = "bafybeigdyrzt5sfp7udm7hu76uh7y26nf3efuylqabf3oclgtqy55fbzdi"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// fixture is a site on a node whose one peer holds a model.
type fixture struct {
	*testing.T
	seeder, node *node.Node
	url, root    string
	model        []byte
}

func newFixture(t *testing.T, cfg Config) *fixture {
	start := func(peers ...string) *node.Node {
		n := must(node.New(node.Config{
			Repo: t.TempDir(), Network: node.Private, Listen: []string{"/ip4/127.0.0.1/tcp/0"}, Peers: peers,
			Compression: tensorswap.CompressOn, DownloadLimit: 1 << 30,
		}))
		t.Cleanup(func() { _ = n.Close() })
		return n
	}
	f, dir := &fixture{T: t, seeder: start()}, t.TempDir()
	var model bytes.Buffer
	must(0, synth.Stream(&model, synth.Spec{Size: 3 << 20}))
	f.model = model.Bytes()
	must(0, os.Mkdir(filepath.Join(dir, "sub dir"), 0o755))
	for name, data := range map[string][]byte{"model.safetensors": f.model, "empty": {}, "sub dir/page.html": []byte(script)} {
		must(0, os.WriteFile(filepath.Join(dir, name), data, 0o644))
	}
	f.root = must(f.seeder.Add(t.Context(), dir, node.AddOptions{})).CID
	f.node, cfg.StatusKey = start(f.seeder.Addrs()...), "key"
	site := must(New(f.node, cfg))
	server := httptest.NewServer(site)
	t.Cleanup(site.Close)
	t.Cleanup(server.Close)
	f.url = server.URL
	return f
}

// ask makes a request, "METHOD PATH[ BODY]", that must get a status.
func (f *fixture) ask(status int, request string, header ...string) (http.Header, string) {
	f.Helper()
	words := append(strings.SplitN(strings.ReplaceAll(request, "ROOT", f.root), " ", 3), "")
	req := must(http.NewRequestWithContext(f.Context(), words[0], f.url+words[1], strings.NewReader(words[2])))
	for i := 0; i < len(header); i += 2 {
		req.Header.Set(header[i], header[i+1])
	}
	req.Host = req.Header.Get("Host")
	resp := must(http.DefaultClient.Do(req))
	defer resp.Body.Close()
	body := string(must(io.ReadAll(resp.Body)))
	if resp.StatusCode != status {
		f.Errorf("%s: %s, want %d: %.200s", request, resp.Status, status, body)
	}
	return resp.Header, body
}

func TestTheMirrorServesFilesAsHubClientsExpect(t *testing.T) {
	f := newFixture(t, Config{})
	const file = " /ipfs/ROOT/resolve/main/model.safetensors"
	head, _ := f.ask(200, "HEAD"+file)
	commit, tag := head.Get("X-Repo-Commit"), head.Get("ETag")
	if !regexp.MustCompile(`^[0-9a-f]{40}$`).MatchString(commit) || len(tag) != 42 || head.Get("Content-Length") == "" {
		t.Errorf("%v", head)
	}
	if _, body := f.ask(200, "GET /ipfs/ROOT/resolve/"+commit+"/model.safetensors"); body != string(f.model) {
		t.Error("the file differs")
	}
	size := len(f.model)
	for wanted, want := range map[string][]byte{"bytes=0-0": f.model[:1], "bytes=-3": f.model[size-3:], "bytes=2000000-": f.model[2_000_000:], "bytes=5-99999999": f.model[5:]} {
		if h, body := f.ask(206, "GET"+file, "Range", wanted); body != string(want) || h.Get("Content-Range") == "" {
			t.Errorf("%s: %d bytes", wanted, len(body))
		}
	}
	f.ask(416, "GET"+file, "Range", "bytes=99999999-")
	f.ask(304, "GET"+file, "If-None-Match", tag)
	f.ask(200, "GET /ipfs/ROOT/resolve/main/empty", "Range", "bytes=0-0")

	must(f.node.Pin(t.Context(), f.root, node.PinOptions{Name: "org/model"}))
	if h, body := f.ask(200, "GET /org/model/resolve/main/sub%20dir/page.html"); body != script || h.Get("X-Repo-Commit") != commit {
		t.Errorf("%q, %v", body, h)
	}
}

func TestOnlyARealAbsenceIsA404(t *testing.T) {
	f := newFixture(t, Config{})
	for path, code := range map[string]string{
		"/ipfs/ROOT/resolve/main/nope": "EntryNotFound", "/ipfs/ROOT/resolve/main/sub%20dir": "EntryNotFound",
		"/ipfs/ROOT/resolve/v2/empty": "RevisionNotFound", "/org/nope/resolve/main/empty": "RepoNotFound",
		"/api/models/ipfs/ROOT/tree/main/nope": "EntryNotFound", "/api/models/nope": "RepoNotFound",
	} {
		if h, _ := f.ask(404, "HEAD "+path); h.Get("X-Error-Code") != code {
			t.Errorf("%s: %q, want %s", path, h.Get("X-Error-Code"), code)
		}
	}
	f = newFixture(t, Config{Timeout: 300 * time.Millisecond})
	for _, path := range []string{"/ipfs/" + nowhere + "/resolve/main/f", "/api/models/ipfs/" + nowhere, "/ipfs/" + nowhere} {
		if h, _ := f.ask(504, "GET "+path); h.Get("X-Error-Code") != "" {
			t.Errorf("%s: a timeout has the code %q", path, h.Get("X-Error-Code"))
		}
	}
}

func TestTheMirrorListsARepo(t *testing.T) {
	f := newFixture(t, Config{})
	paths := func(request string, header ...string) string {
		_, body := f.ask(200, request, header...)
		var names []string
		for _, m := range regexp.MustCompile(`"(?:path|rfilename)":"(.*?)"`).FindAllStringSubmatch(body, -1) {
			names = append(names, m[1])
		}
		return strings.Join(names, ",")
	}
	const api = " /api/models/ipfs/ROOT"
	for got, want := range map[*string]string{
		new(paths("GET" + api + "/revision/main")):                                                                               "empty,model.safetensors,sub dir/page.html",
		new(paths("GET" + api + "/tree/main")):                                                                                   "empty,model.safetensors,sub dir",
		new(paths("GET" + api + "/tree/main?recursive=True")):                                                                    "empty,model.safetensors,sub dir,sub dir/page.html",
		new(paths("GET" + api + "/tree/main/sub%20dir")):                                                                         "sub dir/page.html",
		new(paths("POST"+api+`/paths-info/main {"paths":["empty","nope"]}`, "Content-Type", "application/json")):                 "empty",
		new(paths("POST"+api+"/paths-info/main paths=empty&paths=sub+dir", "Content-Type", "application/x-www-form-urlencoded")): "empty,sub dir",
	} {
		if *got != want {
			t.Errorf("listed %q, want %q", *got, want)
		}
	}
}

func TestTheGatewayServesRangesBlocksAndCARsInASandbox(t *testing.T) {
	f := newFixture(t, Config{Loopback: true})
	if _, body := f.ask(206, "GET /ipfs/ROOT/model.safetensors", "Range", "bytes=1500000-2500000"); body != string(f.model[1_500_000:2_500_001]) {
		t.Error("the range differs")
	}
	if _, body := f.ask(200, "GET /ipfs/ROOT/sub%20dir/page.html?format=raw"); body != script {
		t.Errorf("the block is %q", body)
	}
	if h, body := f.ask(200, "GET /ipfs/ROOT?format=car"); len(body) < len(f.model) || !strings.HasPrefix(h.Get("Content-Type"), "application/vnd.ipld.car") {
		t.Errorf("a CAR of %d bytes", len(body))
	}
	f.ask(200, "GET /ipfs/bafkqaaa?format=raw")
	for _, path := range []string{"/ipfs/ROOT/sub%20dir/page.html", "/ipfs/ROOT/", "/ipfs/ROOT/resolve/main/sub%20dir/page.html"} {
		if h, _ := f.ask(200, "GET "+path); !strings.HasPrefix(h.Get("Content-Security-Policy"), "sandbox;") || h.Get("Access-Control-Allow-Origin") != "" {
			t.Errorf("%s: %v", path, h)
		}
	}
	f.ask(403, "GET /ipfs/ROOT/empty", "Host", "rebound.example")
}

func TestASiteThatServesWhatIsHeldFetchesNothing(t *testing.T) {
	f := newFixture(t, Config{HeldOnly: true})
	f.ask(404, "GET /ipfs/ROOT/model.safetensors")
	f.ask(504, "GET /ipfs/ROOT/resolve/main/model.safetensors")
	if n := f.node.Traffic().BlocksReceived; n > 0 {
		t.Errorf("it fetched %d blocks", n)
	}
	must(f.node.Pin(t.Context(), f.root, node.PinOptions{}))
	for _, path := range []string{"/ipfs/ROOT/model.safetensors", "/ipfs/ROOT/resolve/main/model.safetensors"} {
		if _, body := f.ask(200, "GET "+path, "Host", "any.example"); body != string(f.model) {
			t.Errorf("%s differs", path)
		}
	}
}

func TestMetricsAndStatusShowATransfer(t *testing.T) {
	f := newFixture(t, Config{})
	for range 2 {
		must(f.node.Get(t.Context(), f.root, node.GetOptions{Output: filepath.Join(t.TempDir(), "out")}))
	}
	f.ask(200, "GET /healthz")
	_, metrics := f.ask(200, "GET /metrics")
	const positive = ` ([1-9]|0\.0*[1-9])`
	for _, line := range []string{
		`blocks_received_total` + positive, `blocks_sent_total 0`, `peers_active 1`, `peers_blacklisted 0`,
		`block_latency_seconds\{quantile="0.5"\}` + positive, `block_latency_seconds\{quantile="0.99"\}` + positive,
		`sessions_ended_total\{state="completed"\} 2`, `session_completion_ratio 1`, `bandwidth_utilization_ratio\{direction="down"\} `,
		`saved_bytes_total\{by="reuse"\} 3\.\d+e\+06`, `saved_bytes_total\{by="compression"\}` + positive,
	} {
		if !regexp.MustCompile(`(?m)^tswap_` + line).MatchString(metrics) {
			t.Errorf("no metric matches %s", line)
		}
	}
	if sent := f.seeder.Traffic(); sent.BytesSent < int64(len(f.model)) || sent.BlocksSent < 147 {
		t.Errorf("the seeder counts %+v", sent)
	}

	f.ask(401, "GET /status/data")
	f.ask(401, "GET /status/tensors?cid=ROOT", "Authorization", "Bearer wrong")
	_, body := f.ask(200, "GET /status/data", "Authorization", "Bearer key")
	var data struct{ Transfers []transfer }
	must(0, json.Unmarshal([]byte(body), &data))
	cells := data.Transfers[1].Map
	if first := cells[0]; len(cells) != 147 || first.Name != "model.embed_tokens.weight" || first.Done != first.Size {
		t.Errorf("%d cells, the first being %+v", len(cells), first)
	}
	must(0, f.node.Close())
	f.ask(503, "GET /healthz")
}

func FuzzRequests(f *testing.F) {
	f.Add("/org/model/resolve/main/a%20b", "bytes=1-2", int64(9))
	f.Fuzz(func(t *testing.T, path, wanted string, size int64) {
		if at, ok := parseHubPath(path, "resolve"); ok && (at.repo == "" || at.action != "" && at.action != "resolve") {
			t.Errorf("%q gave %+v", path, at)
		}
		size = max(size, 0)
		if offset, length, _ := byteRange(wanted, size); offset < 0 || length < 0 || length > size-offset {
			t.Errorf("%q of %d gave %d+%d", wanted, size, offset, length)
		}
	})
}
