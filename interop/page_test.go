//go:build interop

package interop

import (
	"flag"
	"html"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/internal/rig"
)

var screenshot = flag.String("screenshot", "", "write the status page's picture to this absolute path")

// chromium loads a page, lets its scripts run, and returns its DOM.
func chromium(t *testing.T, r *rig.Rig, url string, flags ...string) string {
	t.Helper()
	args := append([]string{
		"chromium", "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
		"--disable-component-update", "--disable-sync", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
		"--user-data-dir=" + r.Path("chromium"), "--virtual-time-budget=1200", "--dump-dom",
	}, flags...)
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // it will not start as root with one
	}
	return must(r.Run(rig.Command{Args: append(args, url)}))(t)
}

func TestTheStatusPageShowsATransferUnderWay(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	seeder, n := r.Tswap(rig.TswapOptions{}), r.Tswap(rig.TswapOptions{})
	check(t, seeder.StartDaemon("--upload-limit", "8MB"))
	var roots []string
	for _, spec := range []synth.Spec{{Size: 16 << 20}, {Size: 16 << 20, Nudged: 0.01}, {Size: 16 << 20, Retrained: []int{3}}, {Size: 128 << 20, Seed: 2}} {
		path := r.Path("model.safetensors")
		check(t, synth.Write(path, spec))
		roots = append(roots, must(seeder.Add(path, "--in-place"))(t))
	}
	check(t, n.StartDaemon("--peer", seeder.Addr))
	must(n.Run("pin", "add", roots[0], "--name", "lab/model-v1"))(t)
	must(n.Get(roots[1], r.Path("step"), "--base", roots[0]))(t)
	must(n.Get(roots[2], r.Path("retrained")))(t)
	must(n.Start("get", roots[3], "-o", r.Path("large")))(t)
	waitFor(t, "the last is under way", func() (bool, string) {
		var list struct{ Sessions []struct{ Done int64 } }
		check(t, n.RunJSON(&list, "sessions", "--json"))
		return len(list.Sessions) == 4 && list.Sessions[3].Done > 30<<20, ""
	})

	// Paused, it is still half done however long the browser takes.
	var flags []string
	if *screenshot != "" {
		flags = []string{"--screenshot=" + *screenshot, "--window-size=1120,1040", "--hide-scrollbars"}
	} else {
		must(n.Run("sessions", "pause", "4"))(t)
	}
	id := must(n.Identity())(t)
	page := chromium(t, r, id.Status, flags...)
	for _, want := range []string{
		n.ID, "get " + roots[3], "--done: 100%", "--done: 0%", "tensorswap/1.0.0", "closed", "lab/model-v1", ">lm_head.weight</td>", `points="`,
	} {
		if !strings.Contains(page, want) {
			t.Errorf("the page lacks %q", want)
		}
	}
	for _, saving := range []string{"reuse", "compression", "deltas"} {
		if _, after, _ := strings.Cut(page, "Saved by "+saving+`</dt><dd class="">`); !strings.Contains(after[:min(len(after), 9)], "MiB") {
			t.Errorf("no saving by %s is shown", saving)
		}
	}
	if page := chromium(t, r, id.HTTP); strings.Contains(page, roots[0]) || !strings.Contains(page, "Open the whole link") {
		t.Error("the page shows its data without the key")
	}
}

func TestNamesAndContentFromStrangersCannotRun(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	const markup = `<img src=x onerror="document.title='ran'">`
	folder := r.Path("model")
	check(t, os.Mkdir(folder, 0o755))
	check(t, os.WriteFile(filepath.Join(folder, "model.safetensors"), synth.Safetensors(synth.Tensor{Name: markup, DType: "U8", Shape: []int64{1}, Data: []byte{1}}), 0o644))
	check(t, os.WriteFile(filepath.Join(folder, "page.html"), []byte(`<html><title>inert</title><script>document.title="r"+"an"</script>`), 0o644))
	n := tswapDaemon(t, r, rig.TswapOptions{})
	root := must(n.Add(folder, "--name", markup))(t)
	id := must(n.Identity())(t)

	page := chromium(t, r, id.Status)
	if strings.Count(html.UnescapeString(page), markup) != 2 || strings.Contains(page, "<img") || !strings.Contains(page, "<title>tswap</title>") {
		t.Errorf("the pin's and the tensor's names are not both plain text:\n%s", page)
	}
	if page := chromium(t, r, id.HTTP+"/ipfs/"+root+"/page.html"); !strings.Contains(page, "<title>inert</title>") {
		t.Errorf("a page from the swarm ran its script:\n%s", page)
	}
}
