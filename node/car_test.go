package node_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"testing"

	car "github.com/ipld/go-car/v2"

	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
)

func exported(t testing.TB, n *node.Node, ref string, o node.FetchOptions) []byte {
	t.Helper()
	var b bytes.Buffer
	noError(t, n.ExportCAR(t.Context(), ref, &b, o))
	return b.Bytes()
}

func TestACARRoundTripsInBothVersionsAndExportFetchesWhatIsLacking(t *testing.T) {
	t.Parallel()
	files := tree{"w": random(1, 2*mib+1), "d/same": random(1, 2*mib+1), "empty": {}}
	origin := newNode(t)
	root := share(t, origin, files)
	v1 := exported(t, origin, root, node.FetchOptions{})
	if fetched := exported(t, newNode(t), root, from(origin)); !bytes.Equal(fetched, v1) || len(v1) > 2*mib+2*kib {
		t.Fatalf("%d bytes from a peer, and %d from the origin", len(fetched), len(v1))
	}
	var v2 bytes.Buffer
	noError(t, car.WrapV1(bytes.NewReader(v1), &v2))
	for _, archive := range [][]byte{v1, v2.Bytes()} {
		n := newNode(t)
		if got := must(n.ImportCAR(t.Context(), bytes.NewReader(archive), node.ImportOptions{Name: "m"})); !slices.Equal(got.Roots, []string{root}) {
			t.Fatalf("%+v", got)
		}
		must(n.GC(t.Context()))
		files.check(t, get(t, n, must(n.PinNamed("m")).CID, node.GetOptions{}).Path)
	}
}

func TestADamagedCARPinsNothing(t *testing.T) {
	t.Parallel()
	origin := newNode(t)
	root := share(t, origin, tree{"a": random(1, 100), "b": random(2, 100)})
	good := exported(t, origin, root, node.FetchOptions{})
	flipped := slices.Clone(good)
	flipped[len(good)-1] ^= 1
	const lastSection = 2 + 36 + 100
	partial := good[:len(good)-lastSection]
	n := newNode(t)
	for text, archive := range map[string][]byte{
		"does not match its CID": flipped,
		"cut short":              good[:len(good)-1],
		"only a part of " + root: partial,
		"CAR header":             []byte("this is no CAR"),
		"the limit is":           append(binary.AppendUvarint(slices.Clone(partial), 1<<40), good[len(partial)+2:]...),
	} {
		_, err := n.ImportCAR(t.Context(), bytes.NewReader(archive), node.ImportOptions{})
		wantError(t, err, text)
	}
	for size := range good {
		if _, err := n.ImportCAR(t.Context(), bytes.NewReader(good[:size]), node.ImportOptions{}); err == nil {
			t.Fatalf("took the first %d of %d bytes", size, len(good))
		}
	}
	must(n.ImportCAR(t.Context(), bytes.NewReader(partial), node.ImportOptions{NoPin: true}))
	if pins := must(n.Pins()); len(pins) > 0 {
		t.Errorf("%+v", pins)
	}
}

func TestAStalledCARDoesNotKeepTheNodeFromClosing(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	root := storeTree(t, n, tree{"": random(1, 3*mib)}, node.AddOptions{Profile: model.UnixFSV1})
	fromExport, toExport := io.Pipe()
	fromImport, toImport := io.Pipe()
	ended := make(chan error)
	go func() { ended <- n.ExportCAR(t.Context(), root, toExport, node.FetchOptions{}) }()
	go func() {
		_, err := n.ImportCAR(t.Context(), fromImport, node.ImportOptions{})
		ended <- err
	}()
	must(io.CopyN(toImport, fromExport, 100))
	noError(t, n.Close())
	noError(t, toImport.Close())
	if err := <-ended; !errors.Is(err, node.ErrClosed) {
		t.Error(err)
	}
	go func() { _, _ = io.Copy(io.Discard, fromExport) }()
	if err := <-ended; !errors.Is(err, node.ErrClosed) {
		t.Error(err)
	}
	noError(t, toExport.Close())
}

func FuzzImportCAR(f *testing.F) {
	n := must(node.New(node.Config{Repo: f.TempDir(), Network: node.Private, Offline: true}))
	f.Cleanup(func() { n.Close() })
	f.Add(exported(f, n, share(f, n, tree{"a": []byte("abc"), "d/b": {}}), node.FetchOptions{}))
	f.Fuzz(func(t *testing.T, archive []byte) {
		got, err := n.ImportCAR(t.Context(), bytes.NewReader(archive), node.ImportOptions{})
		if err != nil {
			return
		}
		for _, root := range got.Roots {
			if found := must(n.Verify(t.Context(), root, node.VerifyOptions{})); !found.Whole {
				t.Fatalf("%+v", found)
			}
		}
	})
}
