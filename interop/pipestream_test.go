//go:build interop

package interop

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/internal/rig"
)

func openPipeStream(t *testing.T, node *rig.Tswap) rig.Door {
	t.Helper()
	check(t, node.StartDaemon("--serve", "pipestream="+node.Host.IP()+":0"))
	t.Cleanup(func() { check(t, node.StopDaemon()) })
	return must(node.Door("pipestream"))(t)
}

func TestAioquicPushesANestedDocumentThatKuboFetches(t *testing.T) {
	t.Parallel()
	packages := must(rig.PythonPackages(t.Context(), "aioquic==1.7.2"))(t)
	client := must(filepath.Abs("testdata/pipestream/client.py"))(t)
	r := newRig(t)
	node := r.Tswap(rig.TswapOptions{})
	door := openPipeStream(t, node)
	push := func(token, mode, want string) {
		t.Helper()
		got := must(r.Run(rig.Command{
			Env: []string{"TSWAP_TOKEN=" + token, "PYTHONPATH=" + packages}, Args: []string{"python3", client, door.URL, "py", mode},
		}))(t)
		if !strings.Contains(got, want) {
			t.Fatalf("the %s push heard %s", mode, got)
		}
	}
	push("tswap_guess", "good", `{"closed": 64}`)
	push(door.Token, "corrupt", `"status": 4`)
	if pins := must(node.Run("pin", "ls"))(t); pins != "" {
		t.Fatalf("pinned %s", pins)
	}
	push(door.Token, "good", `{"status": 3, "digests": 7, "released": true}`)

	var listed struct {
		Entities []struct {
			CID       string
			Layer     int
			Ownership struct{ Owner string }
			Storage   struct{ Bucket string }
		}
	}
	check(t, node.RunJSON(&listed, "entities", "--session", "py", "--doc", "report", "--json"))
	all := listed.Entities
	if len(all) != 12 || all[0].Ownership.Owner != "lab" || all[0].Storage.Bucket != "papers" || all[2].Layer != 1 || all[4].Layer != 3 {
		t.Fatalf("listed %+v", all)
	}
	kubo := kuboDaemon(t, r, rig.KuboOptions{}, node.Addr)
	counting := make([]byte, 256)
	for i := range counting {
		counting[i] = byte(i)
	}
	for path, want := range map[string][]byte{
		"payload": []byte("a cover page"), "1": bytes.Repeat(counting, 6000), "5/1/1/1/1/1/1": []byte("the bottom"),
	} {
		if got := must(kubo.Run("cat", all[0].CID+"/"+path))(t); got != string(want) {
			t.Errorf("%s holds %.20q", path, got)
		}
	}
}

// The node and then the sender die without a goodbye, each part-way.
func TestAPushResumesAfterEitherSideIsKilled(t *testing.T) {
	t.Parallel()
	const size = 32 << 20
	r := newRig(t)
	folder := r.Path("checkpoint")
	check(t, os.Mkdir(folder, 0o755))
	check(t, synth.Write(filepath.Join(folder, "model.safetensors"), synth.Spec{Size: size, Seed: 1}))
	// A slow link leaves time to interrupt.
	network := must(r.Network())(t)
	node := r.Tswap(rig.TswapOptions{Host: must(r.Host(network, 0))(t)})
	sender := r.Tswap(rig.TswapOptions{Host: must(r.Host(network, 40_000_000))(t)})
	door := openPipeStream(t, node)
	push := must(sender.StartThrough(door, "push", "--timeout", "2m", folder, door.URL))(t)
	reach := func(bytes int64) {
		t.Helper()
		var stats struct {
			Stored int64 `json:"stored_bytes"`
		}
		for stats.Stored < bytes {
			select {
			case <-push.Done():
				t.Fatalf("the push ended before it could be interrupted: %s", push.Stderr())
			default:
			}
			check(t, node.RunJSON(&stats, "stats", "--json"))
		}
	}
	reach(size / 4)
	node.Daemon.Kill()
	address, _, _ := strings.Cut(strings.TrimPrefix(door.URL, "pipestream://"), "#")
	check(t, node.StartDaemon("--serve", "pipestream="+address))
	reach(size / 2)
	push.Kill()

	var pushed struct {
		CID       string
		Resumed   bool
		WireBytes int64 `json:"wire_bytes"`
	}
	out := must(must(sender.StartThrough(door, "push", "--json", folder, door.URL))(t).Wait())(t)
	check(t, json.Unmarshal([]byte(out), &pushed))
	if want := must(sender.Add(folder, "--in-place"))(t); pushed.CID != want || !pushed.Resumed || pushed.WireBytes > size*3/4 {
		t.Fatalf("pushed %+v, and add gives %s", pushed, want)
	}
	copied := r.Path("copy")
	must(kuboDaemon(t, r, rig.KuboOptions{Host: must(r.Host(network, 0))(t)}, node.Addr).Run("get", pushed.CID, "-o", copied))(t)
	checkSame(t, copied, folder)
}
