//go:build interop

package interop

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/internal/rig"
)

func carFolder(t *testing.T, r *rig.Rig) string {
	t.Helper()
	dir := r.Path("model")
	check(t, os.MkdirAll(filepath.Join(dir, "données 模型"), 0o755))
	check(t, synth.Write(filepath.Join(dir, "model.safetensors"), synth.Spec{Size: 3 << 20, Seed: 1}))
	for name, text := range map[string]string{"empty": "", "a.json": "{}", "données 模型/the same.json": "{}"} {
		check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
	}
	return dir
}

func exportCAR(t *testing.T, r *rig.Rig, n *rig.Node, args ...string) string {
	t.Helper()
	path := r.Path("export.car")
	must(must(n.StartInto(path, args...))(t).Wait())(t)
	return path
}

func TestCARsGoBothWaysAndMatchKubosByteForByte(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	dir, ours, theirs := carFolder(t, r), r.Tswap(rig.TswapOptions{}), must(r.Kubo(rig.KuboOptions{}))(t)

	root := must(ours.Add(dir, "--in-place"))(t)
	fromUs := exportCAR(t, r, &ours.Node, "car", "export", root)
	if out := must(theirs.Run("dag", "import", fromUs))(t); !strings.Contains(out, root+"\tsuccess") {
		t.Fatalf("kubo did not pin the root: %s", out)
	}
	out := r.Path("out")
	must(theirs.Run("get", root, "-o", out))(t)
	checkSame(t, out, dir)
	checkSame(t, fromUs, exportCAR(t, r, &theirs.Node, "dag", "export", root))

	root = must(theirs.Add(dir))(t)
	fromKubo := exportCAR(t, r, &theirs.Node, "dag", "export", root)
	fresh := r.Tswap(rig.TswapOptions{})
	if got := must(fresh.Run("car", "import", "-q", fromKubo))(t); got != root+"\n" {
		t.Fatalf("imported %q, want %s", got, root)
	}
	must(fresh.Run("gc"))(t)
	out = r.Path("out")
	must(fresh.Get(root, out))(t)
	checkSame(t, out, dir)
	checkSame(t, exportCAR(t, r, &fresh.Node, "car", "export", root), fromKubo)
}

func TestCARsOfInlineAndPlainBlocksMatchKubos(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	theirs := must(r.Kubo(rig.KuboOptions{}))(t)
	put := func(text string, args ...string) string {
		path := r.Path("block")
		check(t, os.WriteFile(path, []byte(text), 0o644))
		return strings.TrimSpace(must(theirs.Run(append(args, path)...))(t))
	}
	// In plain JSON this is no link, so the block that it names need not be there.
	plainJSON := put(`{"/": "bafkreibm6jg3ux5qumhcn2b3flc3tyu6dmlb4xa7u5bf44yegnrjhc4yeq"}`, "block", "put", "--cid-codec", "json")
	plainCBOR := put("\x82\x01\x02", "block", "put", "--cid-codec", "cbor")
	inlineFile := put("tiny", "add", "-Q", "--inline", "--cid-version", "1")
	inlineFolder := must(theirs.Add(carFolder(t, r), "--inline", "--cid-version", "1"))(t)
	all := put(fmt.Sprintf(`[{"/": %q}, {"/": %q}, {"/": %q}, {"/": %[3]q}]`, plainJSON, plainCBOR, inlineFile), "dag", "put")

	for _, root := range []string{plainJSON, plainCBOR, inlineFile, inlineFolder, all} {
		want, ours := exportCAR(t, r, &theirs.Node, "dag", "export", root), r.Tswap(rig.TswapOptions{})
		must(ours.Run("car", "import", want))(t)
		must(ours.Run("gc"))(t)
		must(ours.Run("verify"))(t)
		checkSame(t, exportCAR(t, r, &ours.Node, "car", "export", root), want)
	}
}

func TestAPinFollowsKubosCBORAndJSONLinks(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	dir, theirs := carFolder(t, r), kuboDaemon(t, r, rig.KuboOptions{})
	weights := must(theirs.Add(dir))(t)
	root := weights
	for _, codec := range []string{"dag-json", "dag-cbor", "dag-json", "dag-cbor"} {
		path := r.Path("node.json")
		check(t, os.WriteFile(path, fmt.Appendf(nil, `{"step": 1.5, "/": 1, "parents": [{"of": {"/": %q}}]}`, root), 0o644))
		root = strings.TrimSpace(must(theirs.Run("dag", "put", "--store-codec", codec, path))(t))
	}
	want := exportCAR(t, r, &theirs.Node, "dag", "export", root)

	pinner, importer := r.Tswap(rig.TswapOptions{}), r.Tswap(rig.TswapOptions{})
	must(pinner.Run("pin", "add", root, "--from", theirs.Addr))(t)
	must(importer.Run("car", "import", want))(t)
	check(t, theirs.StopDaemon())
	for _, ours := range []*rig.Tswap{pinner, importer} {
		must(ours.Run("gc"))(t)
		must(ours.Run("verify"))(t)
		checkSame(t, exportCAR(t, r, &ours.Node, "car", "export", root), want)
		out := r.Path("out")
		must(ours.Get(weights, out))(t)
		checkSame(t, out, dir)
	}
}
