//go:build interop

package interop

import (
	"path/filepath"
	"reflect"
	"testing"

	"github.com/tensorswap/tswap/internal/rig"
)

func TestTheRealMiniLM(t *testing.T) {
	t.Parallel()
	const weights, layer = "model.safetensors", "encoder.layer.3."
	folder := must(rig.MiniLM(t.Context()))(t)
	r, file := newRig(t), filepath.Join(folder, weights)
	compressing := rig.TswapOptions{Flags: []string{"--compression", "on"}}
	us := tswapDaemon(t, r, compressing)
	root := must(us.Add(folder, "--in-place"))(t)

	t.Run("goes from tswap to tswap compressed", func(t *testing.T) {
		out := r.Path("out")
		got := must(r.Tswap(compressing).Get(root, out, "--from", us.Addr))(t)
		checkSame(t, out, folder)
		checkSource(t, got, us.ID, "/ipfs/tensorswap/1.0.0")
		if got.WireBytes > got.Bytes*9/10 {
			t.Errorf("%d bytes took %d on the wire", got.Bytes, got.WireBytes)
		}
	})

	t.Run("is listed as its header has it", func(t *testing.T) {
		var listing struct {
			Tensors []struct {
				Name string
				rig.Tensor
			}
		}
		check(t, r.Tswap(rig.TswapOptions{}).RunJSON(&listing, "inspect", root+"/"+weights, "--from", us.Addr, "--json"))
		got := map[string]rig.Tensor{}
		for _, tensor := range listing.Tensors {
			got[tensor.Name] = tensor.Tensor
		}
		if want := must(rig.ReadTensors(file))(t); !reflect.DeepEqual(got, want) {
			t.Errorf("got %v\nwant %v", got, want)
		}
	})

	t.Run("gives up one layer", func(t *testing.T) {
		out := r.Path("layer.safetensors")
		must(r.Tswap(rig.TswapOptions{}).Get(root, out, "--from", us.Addr, "--tensor", layer+"*"))(t)
		check(t, rig.CheckTensors(out, file, layer))
	})

	t.Run("goes to kubo", func(t *testing.T) {
		kubo := kuboDaemon(t, r, rig.KuboOptions{}, us.Addr)
		checkKuboGets(t, r, kubo, root, folder)
	})

	t.Run("comes from kubo", func(t *testing.T) {
		kubo := kuboDaemon(t, r, rig.KuboOptions{})
		checkWeGet(t, r, r.Tswap(rig.TswapOptions{}), kubo, must(kubo.Add(folder))(t), folder)
	})
}
