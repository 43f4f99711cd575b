//go:build interop

package interop

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/internal/rig"
)

// doorWithModel starts a daemon that serves one door and holds a model.
func doorWithModel(t *testing.T, r *rig.Rig, protocol string, size int64) (node *rig.Tswap, door rig.Door, model, root string) {
	node, model = r.Tswap(rig.TswapOptions{}), generatedModel(t, r, synth.Spec{Size: size})
	check(t, node.StartDaemon("--serve", protocol+"=127.0.0.1:0"))
	t.Cleanup(func() { check(t, node.StopDaemon()) })
	return node, must(node.Door(protocol))(t), model, must(node.Add(model))(t)
}

func doorAddress(t *testing.T, d rig.Door) string { return must(url.Parse(d.URL))(t).Host }

// The fates of a request at an unreliable proxy.
const (
	requestDropped = iota
	answerDropped
	requestRepeated
	requestDelayed
	requestFates = 7 // the rest pass
)

func TestPlainFetchPullsThroughAProxyThatDropsRepeatsAndDelays(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	node, door, model, root := doorWithModel(t, r, "pimp", 12<<20)
	cert, address := filepath.Join(node.Repo, "door.crt"), doorAddress(t, door)
	trusted := x509.NewCertPool()
	trusted.AppendCertsFromPEM(must(os.ReadFile(cert))(t))
	upstream := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: trusted}}
	defer upstream.CloseIdleConnections()
	var (
		mu     sync.Mutex
		late   sync.WaitGroup
		random = rand.New(rand.NewPCG(9, 9))
		met    [requestFates]int
	)
	proxy := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, in *http.Request) {
		mu.Lock()
		fate := random.IntN(requestFates)
		met[fate]++
		mu.Unlock()
		body, _ := io.ReadAll(in.Body)
		forward := func() (int, []byte) {
			out := in.Clone(t.Context())
			out.RequestURI, out.URL.Scheme, out.URL.Host, out.Body = "", "https", address, io.NopCloser(bytes.NewReader(body))
			answer, err := upstream.RoundTrip(out)
			if err != nil {
				return http.StatusBadGateway, nil
			}
			defer answer.Body.Close()
			text, _ := io.ReadAll(answer.Body)
			return answer.StatusCode, text
		}
		switch fate {
		case answerDropped:
			forward()
			fallthrough
		case requestDropped:
			panic(http.ErrAbortHandler)
		case requestRepeated:
			forward()
			late.Go(func() { time.Sleep(30 * time.Millisecond); forward() })
		case requestDelayed:
			time.Sleep(100 * time.Millisecond)
		}
		status, text := forward()
		w.WriteHeader(status)
		_, _ = w.Write(text)
	}))
	proxy.TLS = &tls.Config{Certificates: []tls.Certificate{must(tls.LoadX509KeyPair(cert, filepath.Join(node.Repo, "door.key")))(t)}}
	proxy.StartTLS()
	out := r.Path("out")
	_, err := r.Run(rig.Command{
		Env:  []string{"NODE_EXTRA_CA_CERTS=" + cert, "TSWAP_TOKEN=" + door.Token},
		Args: []string{"node", must(filepath.Abs("testdata/pimp/pull.mjs"))(t), proxy.URL, root, out},
	})
	proxy.Close()
	late.Wait()
	check(t, err)
	checkSame(t, out, model)
	if min(met[requestDropped], met[answerDropped], met[requestRepeated], met[requestDelayed]) == 0 {
		t.Errorf("a fault never happened: %v", met)
	}
}

func TestTheManualsCurlCommandsWorkAndTheirJobSurvivesAKill(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	node, door, model, root := doorWithModel(t, r, "pimp", 4<<20)
	_, script, _ := strings.Cut(string(must(os.ReadFile("../docs/reference/pimp.md"))(t)), "```bash\n")
	script, _, _ = strings.Cut(script, "```")
	try := func(script string) (string, error) {
		return r.Run(rig.Command{Args: []string{"bash", "-c", script}, Env: []string{
			"DOOR=https://" + doorAddress(t, door), "REF=" + root, "TSWAP_TOKEN=" + door.Token,
			"CURL_CA_BUNDLE=" + filepath.Join(node.Repo, "door.crt"), "no_proxy=*",
		}})
	}
	run := func(script string) string { return must(try(script))(t) }
	out := r.Path("out")
	for _, mistake := range []string{"TSWAP_TOKEN=wrong", "REF=$REF/absent"} {
		_, err := try(mistake + "\n" + strings.ReplaceAll(script, "model.safetensors", out))
		if left, _ := filepath.Glob(out + "*"); err == nil || len(left) > 0 {
			t.Errorf("with %s the script ended with %v, and left %v", mistake, err, left)
		}
	}
	said := strings.Fields(run(strings.ReplaceAll(script, "model.safetensors", out) + "echo $JOB"))
	checkSame(t, out, model)

	node.Daemon.Kill()
	node.Daemon = nil
	check(t, node.StartDaemon("--serve", "pimp=127.0.0.1:0"))
	door, out = must(node.Door("pimp"))(t), r.Path("again")
	_, polling, _ := strings.Cut(script, "# Poll")
	run("set -euo pipefail\nJOB=" + said[len(said)-1] + "\n#" + strings.ReplaceAll(polling, "model.safetensors", out))
	checkSame(t, out, model)
}
