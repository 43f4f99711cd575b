//go:build interop

package interop

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tensorswap/tswap/internal/rig"
)

// mirrorOfMiniLM returns a daemon that holds nothing, the real model's folder, and
// its CID, which only the daemon's one peer has.
func mirrorOfMiniLM(t *testing.T, r *rig.Rig) (mirror *rig.Tswap, model, root string) {
	model = r.Path("minilm")
	check(t, os.CopyFS(model, os.DirFS(must(rig.MiniLM(t.Context()))(t))))
	// A hub's repos have hidden files.
	check(t, os.WriteFile(filepath.Join(model, ".gitattributes"), []byte("*.safetensors filter=lfs\n"), 0o644))
	seeder := tswapDaemon(t, r, rig.TswapOptions{})
	root = must(seeder.Add(model, "--in-place", "--hidden"))(t)
	mirror = r.Tswap(rig.TswapOptions{})
	check(t, mirror.StartDaemon("--peer", seeder.Addr))
	return mirror, model, root
}

func TestHuggingFaceClientsLoadAModelFromTheSwarm(t *testing.T) {
	t.Parallel()
	clients := must(newRig(t).InstallClients(t.Context()))(t)
	modules := must(rig.NodePackages(t.Context(), "@huggingface/hub@2.17.11"))(t)
	r := newRig(t)
	mirror, model, root := mirrorOfMiniLM(t, r)
	hub, scripts := must(mirror.Identity())(t).HTTP, must(filepath.Abs("testdata/hub"))(t)

	out := r.Path("python")
	must(r.Run(r.Python(clients, hub, filepath.Join(scripts, "download.py"), "ipfs/"+root, out)))(t)
	checkSame(t, out, model)

	out = r.Path("node")
	must(r.Run(rig.Command{Args: []string{"node", filepath.Join(scripts, "download.mjs"), modules, hub, "ipfs/" + root, out}}))(t)
	checkSame(t, out, model)

	// The command line, on a pin's name.
	must(mirror.Run("pin", "add", root, "--name", "org/minilm"))(t)
	out = r.Path("cli")
	must(r.Run(r.Python(clients, hub, filepath.Join(clients.Libraries, "bin", "hf"), "download", "org/minilm", "--local-dir", out)))(t)
	check(t, os.RemoveAll(filepath.Join(out, ".cache")))
	checkSame(t, out, model)
}

// The hub has a name that does not resolve, so only the proxy can have reached it.
func TestAddImportsFromAHubThroughAProxyAndResumes(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	const commit = "0123456789abcdef0123456789abcdef01234567"
	folder, data := r.Path("model"), []byte(strings.Repeat("weights ", 300_000))
	check(t, os.Mkdir(folder, 0o755))
	check(t, os.WriteFile(filepath.Join(folder, "model.bin"), data, 0o644))
	var mended atomic.Bool
	var resumedAt atomic.Value
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		signedIn := req.Header.Get("Authorization") == "Bearer secret"
		switch {
		case signedIn != (req.URL.Host == "hub.invalid"):
			w.WriteHeader(http.StatusUnauthorized)
		case strings.Contains(req.URL.Path, "/revision/v1"):
			fmt.Fprintf(w, `{"sha": %q}`, commit)
		case strings.Contains(req.URL.Path, "/tree/"):
			fmt.Fprintf(w, `[{"type": "file", "path": "model.bin", "size": %d, "lfs": {"oid": "%x"}}]`, len(data), sha256.Sum256(data))
		case signedIn:
			http.Redirect(w, req, "http://cdn.hub.invalid/blob", http.StatusFound)
		case req.Header.Get("Range") == "":
			w.Header().Set("Content-Length", fmt.Sprint(len(data)))
			_, _ = w.Write(data[:1_000_000])
		case !mended.Load():
			w.WriteHeader(http.StatusGone)
		default:
			resumedAt.Store(req.Header.Get("Range"))
			http.ServeContent(w, req, "", time.Time{}, bytes.NewReader(data))
		}
	}))
	defer proxy.Close()

	node := tswapDaemon(t, r, rig.TswapOptions{})
	add := rig.Command{
		Args: []string{must(programs())(t).Tswap, "--repo", node.Repo, "--network", "private", "add", "hf://org/model@v1", "--json"},
		Env:  []string{"HF_ENDPOINT=http://hub.invalid", "HF_TOKEN=secret", "HTTP_PROXY=" + proxy.URL, "NO_PROXY=", "no_proxy="},
	}
	if _, err := r.Run(add); err == nil || !strings.Contains(err.Error(), "410") {
		t.Fatalf("with the file gone: %v", err)
	}
	mended.Store(true)
	var added struct{ CID string }
	check(t, json.Unmarshal([]byte(must(r.Run(add))(t)), &added))
	if want := must(r.Tswap(rig.TswapOptions{}).Add(folder))(t); added.CID != want || resumedAt.Load() != "bytes=1000000-" {
		t.Errorf("got %s from %v, want %s", added.CID, resumedAt.Load(), want)
	}
	if pins := must(node.Run("pin", "ls"))(t); !strings.Contains(pins, "org/model") || len(must(filepath.Glob(node.Repo+"/spool/hub*"))(t)) > 0 {
		t.Errorf("the pin has no name, or the download is still there:\n%s", pins)
	}
}

func TestKuboRetrievesFromOurGateway(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	mirror, model, root := mirrorOfMiniLM(t, r)
	gateway := must(url.Parse(must(mirror.Identity())(t).HTTP))(t)

	// A router names the gateway as the one provider, with no libp2p address.
	router := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{"Providers": [{"Schema": "peer", "ID": %q, "Addrs": ["/ip4/127.0.0.1/tcp/%s/http"], "Protocols": ["transport-ipfs-gateway-http"]}]}`,
			mirror.ID, gateway.Port())
	}))
	defer router.Close()
	kubo := kuboDaemon(t, r, rig.KuboOptions{Config: map[string]any{
		"HTTPRetrieval.Enabled": true, "Routing.Type": "delegated", "Routing.DelegatedRouters": []string{router.URL}, "Provide.Enabled": false,
	}})
	raw := r.Path("from-blocks")
	must(kubo.Run("get", root, "-o", raw, "--progress=false"))(t)
	checkSame(t, raw, model)

	car := r.Path("model.car")
	must(r.Run(rig.Command{Args: []string{"curl", "-sSf", "--noproxy", "*", "-o", car, gateway.String() + "/ipfs/" + root + "?format=car"}}))(t)
	offline, out := must(r.Kubo(rig.KuboOptions{}))(t), r.Path("from-car")
	must(offline.Run("dag", "import", car))(t)
	must(offline.Run("get", root, "-o", out, "--progress=false"))(t)
	checkSame(t, out, model)
}
