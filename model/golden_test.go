package model_test

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/model"
)

// golden is the promise that the same bytes keep the same CID. If a change makes
// one of these fail, the change is wrong.
var golden = map[string]string{
	"1,024 spans":              "bafybeibhfcsg36f4etxgf5wxom737z7drvfyy3fgpxstxegxcjgcy3pwxa",
	"1,025 spans":              "bafybeigl3fqlkrzmmdqfylhonn3c7ownjjmcnn75aey2uaxc76z3bi64bu",
	"TorchScript":              "bafybeifknq66wu647ab5ijwmpa34rvaxhznbmz76gkk6zvy3o5lpzwf2zq",
	"a header of 2 MiB":        "bafybeifjjl4z4sfv7smcrlfwkkvjs27i3xpiithhbgr2p63bz3xlkgjcuy",
	"all under tensor-v1":      "bafybeieglgs6pgec24e2gcdt3vjth3vjfm5avtkjggtpoyumig2bsmmiju",
	"all under unixfs-v0-2015": "QmPfBc9s1UzFZ7NYGWCwDUytHCZb3gyxfaxKwsprA6mRN2",
	"all under unixfs-v1-2025": "bafybeico5ik4oz6o3c5hae5cy6hdtapcjznn2dqs4iozslnlh7ei4qtx4u",
	"big-endian gguf":          "bafybeifd2hy2meezwzl45jbomh7sa35afrmjm7zhska46erg275qin4vd4",
	"empty":                    "bafkreihdwdcefgh4dqkjv67uzcmw7ojee6xedzdetojuzjevtenxquvyku",
	"every ggml type":          "bafybeidyn246eplznvm6xocx45vncqbnhxevi2ra7r75ma2s4odpncbi2y",
	"gguf without tensors":     "bafybeigq6dvte56ktrfhplcjur4yijxxi7bd3t5ebfwbb35awstw7fa56q",
	"gguf":                     "bafybeibs3pretisdc6yv3mnsofoajy5d5sgs64wc7kdvyrenodzmk475he",
	"no tensors":               "bafkreicbdjefefxeglwononpst5defkm66ncuvwu7ajgnovfabr7iuesxu",
	"npy":                      "bafybeicf4ksrd6wnmtlecm73xeyflqds3pophxfkgcrcgtf23ympfrrrk4",
	"npz":                      "bafybeify6o7g7whxeope54cxrbh7o33yzer3aelgbuhji7qx4a2itecpbu",
	"onnx":                     "bafybeibwojjtwap4e2kdo7yijl2siaynzixgmdvxvvdxktk67ri4zf5kby",
	"plain":                    "bafybeifynilzizwrx43pmwtpaaasrzcm3yu34n2wssdwntwj2mctkfrxe4",
	"pytorch":                  "bafybeiaxuf2yyydiijx7s435mwsjjioqrlmuwn3elbzwdlbkegvtsebcku",
	"safetensors":              "bafybeicr5xd5rcoaegilrlndpcvg5apwbw7q7xauuwrvuyf3f2kdbceklu",
	"the example":              "bafybeicnocca5l2sjvevk4qydxmlllesxxbxbxikswxh42y62b2v7md2e4",
}

func goldenFiles() map[string][]byte {
	files := map[string][]byte{
		"the example":          safetensors(object(entry("a", "U8", "3", 0, 3), entry("b", "U8", "2", 3, 5)), []byte("abcde")),
		"empty":                nil,
		"plain":                noise(1, 2*mib+1),
		"no tensors":           safetensors("{}"),
		"1,024 spans":          tinyTensors(1023),
		"1,025 spans":          tinyTensors(1024),
		"a header of 2 MiB":    tinyTensors(30_000),
		"gguf without tensors": gguf(le, 32, 3),
		"TorchScript": zip(false, member{name: "m/data/0", data: noise(1, 9)}, member{name: "m/data.pkl"},
			member{name: "m/code/m.py", deflate: true}, member{name: "m/constants/0", data: noise(2, 9)}),
	}
	for _, s := range samples(noise(1, 2*mib+64)) {
		files[s.name] = s.file
	}
	// These pin the two tables of widths: which dtypes are in them, and with what.
	var types []ggufTensor
	for id := range uint32(64) {
		types = append(types, ggufTensor{fmt.Sprint(id), id, []uint64{256}, noise(byte(id), 4096)})
	}
	files["every ggml type"] = gguf(le, 32, 0, types...)
	return files
}

func TestGoldenCIDs(t *testing.T) {
	check := func(name string, got cid.Cid) {
		if got.String() != golden[name] {
			t.Errorf("%q: %q, want %s", name, got, golden[name])
		}
	}
	folder := t.TempDir()
	for name, file := range goldenFiles() {
		s, got := mustImport(t, write(t, folder, name, file), model.ImportOptions{})
		check(name, got.CID)
		if len(got.Warnings) > 0 || !bytes.Equal(s.cat(t, got.CID), file) {
			t.Errorf("%s does not round-trip; warnings: %q", name, got.Warnings)
		}
	}
	for _, p := range profiles {
		_, got := mustImport(t, folder, model.ImportOptions{Profile: p})
		check("all under "+string(p), got.CID)
	}
}

func TestTheCheckedSafetensorsDTypesNeverChange(t *testing.T) {
	for bits, dtypes := range map[int][]string{
		4: {"F4"}, 6: {"F6_E2M3", "F6_E3M2"},
		8:  {"BOOL", "U8", "I8", "F8_E5M2", "F8_E4M3", "F8_E8M0", "F8_E4M3FNUZ", "F8_E5M2FNUZ"},
		16: {"U16", "I16", "F16", "BF16"}, 32: {"U32", "I32", "F32"}, 64: {"U64", "I64", "F64", "C64"},
		0: {"C128", "C32", "I4", "U4", "F128", "f32"},
	} {
		for _, dtype := range dtypes {
			for _, size := range []int{bits, bits + 1} {
				_, err := parse(safetensors(object(entry("a", dtype, "8", 0, size)), make([]byte, size)))
				if (err == nil) != (size == bits || bits == 0) {
					t.Errorf("%s[8] in %d bytes: got %v", dtype, size, err)
				}
			}
		}
	}
}

func TestATensorHasTheCIDOfItsBytesInEveryFormat(t *testing.T) {
	big := noise(1, 2*mib+64)
	_, alone := mustImport(t, write(t, t.TempDir(), "big", big), model.ImportOptions{Profile: model.UnixFSV1})
	for _, sample := range samples(big) {
		s, got := mustImport(t, write(t, t.TempDir(), "no extension", sample.file), model.ImportOptions{})
		var children []cid.Cid
		for _, l := range s.node(t, got.CID).Links() {
			children = append(children, l.Cid)
		}
		if !slices.Contains(children, alone.CID) || got.Tensors != len(sample.tensors) {
			t.Errorf("%s: %d tensors, and %s is not among %v", sample.name, got.Tensors, alone.CID, children)
		}
	}
}
