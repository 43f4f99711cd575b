package node_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
)

// withMetadata returns a safetensors file that has one tensor.
func withMetadata(tensor, metadata string) []byte {
	header := fmt.Sprintf(`{"__metadata__":%s,%q:{"dtype":"U8","shape":[1],"data_offsets":[0,1]}}`, metadata, tensor)
	return append(binary.LittleEndian.AppendUint64(nil, uint64(len(header))), header+"x"...)
}

func TestASelectionHasTheMetadataOfItsSources(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	ref := share(t, n, tree{
		"a.safetensors": withMetadata("a", `{"format":"mlx","step":"3","part":"1"}`),
		"b.safetensors": withMetadata("b", `{"format":"mlx","step":"3","part":"2"}`),
		"c.safetensors": withMetadata("c", `null`),
	})
	for glob, want := range map[string]map[string]string{
		"a": {"format": "mlx", "step": "3", "part": "1"},
		"*": {"format": "mlx", "step": "3"},
		"c": {"format": "pt"},
	} {
		got := get(t, n, ref, node.GetOptions{Tensors: []string{glob}})
		file := must(os.ReadFile(got.Path))
		layout := must(model.Parse(bytes.NewReader(file), int64(len(file))))
		if !maps.Equal(layout.Metadata, want) || strings.Contains(fmt.Sprint(got.Warnings), `disagree on the metadata ["part"]`) != (glob == "*") {
			t.Errorf("%s: got %v and %q", glob, layout.Metadata, got.Warnings)
		}
	}
	if found := must(n.Inspect(t.Context(), ref, node.FetchOptions{})); len(found.Metadata) != 2 || found.Metadata["b.safetensors"]["part"] != "2" {
		t.Errorf("inspect gives %v", found.Metadata)
	}
}

func TestAGlobIsRefusedIfAnUnreadFileMayHoldMoreOfIt(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	sound := withMetadata("a", "null")
	cut := sound[:len(sound)-1]
	for other, refused := range map[string]bool{"2.safetensors": true, "optimizer/__0_0.distcp": true, "copy/1.safetensors": false, "1.bin": false} {
		ref := share(t, n, tree{"1.safetensors": sound, other: cut})
		_, err := n.Get(t.Context(), ref, node.GetOptions{Tensors: []string{"*"}, Output: filepath.Join(t.TempDir(), "out")})
		var streamErr error
		for _, err := range n.Tensors(t.Context(), ref, node.TensorsOptions{}) {
			streamErr = err
		}
		for _, err := range []error{err, streamErr} {
			if refused != (err != nil) || refused && !strings.Contains(err.Error(), other) {
				t.Errorf("beside %s: got %v", other, err)
			}
		}
		// A whole name, or a choice of files, leaves no doubt.
		if got := get(t, n, ref, node.GetOptions{Tensors: []string{"a"}}); !strings.Contains(fmt.Sprint(got.Warnings), other) {
			t.Errorf("beside %s: the warnings are %q", other, got.Warnings)
		}
		get(t, n, ref, node.GetOptions{Tensors: []string{"*"}, Include: []string{"1.safetensors"}})
	}
}

func TestTheGatewayInARefIsASource(t *testing.T) {
	t.Parallel()
	files := chunks(510, 3)
	all := importBlocks(t, files, model.TensorV1)
	var asked atomic.Bool
	web := newWebSeeder(t, all, func(http.ResponseWriter, *http.Request, int) bool {
		asked.Store(true)
		return false
	})
	ref := web.URL + "/ipfs/" + all.ref() + "?download=true"

	// Not for a door's client, which is what a bundle is for, nor past an allow-list.
	brief := node.FetchOptions{Timeout: 100 * time.Millisecond}
	_, bundleErr := newNode(t).OpenBundle(t.Context(), ref, node.BundleOptions{FetchOptions: brief})
	peer := newPuppet(t, all, script{})
	closed := newNode(t, func(c *node.Config) { c.Allow = []string{peer.ID()} })
	files.check(t, get(t, closed, ref, node.GetOptions{FetchOptions: from(peer)}).Path)
	if bundleErr == nil || asked.Load() {
		t.Fatalf("the gateway was asked; the bundle's error is %v", bundleErr)
	}

	files.check(t, get(t, newNode(t), ref, node.GetOptions{}).Path)
}
