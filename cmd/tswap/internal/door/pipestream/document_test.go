package pipestream

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/content/unixfs"
	"github.com/tensorswap/tswap/stream/pipestream"
)

type (
	part   = pipestream.Part
	header = pipestream.Header
)

func branch(p part, children ...part) part {
	p.Children = len(children)
	p.Parse = func(_ context.Context, s *pipestream.Scope) error {
		for _, c := range children {
			if err := s.Send(c); err != nil {
				return err
			}
		}
		return nil
	}
	return p
}

func text(s string) part { return part{Data: []byte(s)} }

func TestAnyProducersDocumentIsStoredAndIndexedUntilItsPinGoes(t *testing.T) {
	var followed atomic.Bool
	bucket := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { followed.Store(true) }))
	defer bucket.Close()
	const secret = "a wrapped key, which is longer than a bare one"
	large := safetensors(3<<20, 9)
	described := header{
		Layer: pipestream.CustomEntity, ContentType: "application/x-custom", Metadata: map[string]string{"page": "7"},
		Ownership: &pipestream.Ownership{Owner: "lab", Scopes: []string{"read"}},
		Storage: &pipestream.StorageRef{Provider: "s3", Key: bucket.URL, Encryption: &pipestream.Encryption{
			Algorithm: "AES-256-GCM", KeyProvider: "vault", KeyID: "k/v2", WrappedKey: []byte(secret),
		}},
	}
	deep := text("bottom")
	for range 6 {
		deep = branch(part{}, deep)
	}
	chunk := func(s string, index uint32, offset int64) part {
		return part{Header: header{Chunk: &pipestream.ChunkInfo{Total: 2, Index: index, Offset: offset}}, Data: []byte(s)}
	}
	s := newFixture(t, Config{})
	root := must(s.send(branch(part{Header: header{Doc: "report"}, Data: []byte("cover")},
		part{Header: described, Data: []byte("custom")},
		part{Header: header{Layer: pipestream.SemanticLayer}, Data: large},
		branch(part{Header: header{Layer: pipestream.ParsedData}}, chunk("world", 1, 6), chunk("hello ", 0, 0)),
		deep,
	)))(t)

	s.stop()
	s.start()
	s.wantWhole(1)
	for path, want := range map[string]string{"payload": "cover", "1": "custom", "2": string(large), "3": "hello world", "4/1/1/1/1/1/1": "bottom"} {
		if got := s.cat(root + "/" + path); string(got) != want {
			t.Errorf("%s holds %.20q", path, got)
		}
	}
	sum := sha256.Sum256([]byte("custom"))
	want := Entity{
		URI: "pipestream://node:1/s/1/1", Session: "s", Doc: "report", Scopes: []uint16{1}, ID: 1, Parent: 1, Status: "COMPLETE",
		CID: rawCID(sum[:]).String(), PayloadCID: rawCID(sum[:]).String(), Length: 6, Layer: described.Layer,
		ContentType: described.ContentType, Metadata: described.Metadata, Ownership: described.Ownership, Storage: described.Storage,
	}
	if got := s.find(want.URI); !reflect.DeepEqual(got, []Entity{want}) {
		t.Errorf("found %+v", got)
	}
	added := imported(t, filepath.Join(writeFiles(t, map[string][]byte{"f": large}), "f"), "")
	if got := s.find("pipestream://elsewhere/s/1/2"); got[0].PayloadCID != added.CID.String() {
		t.Errorf("the large payload is %+v", got)
	}
	for uri, layer := range map[string]pipestream.DataLayer{"1": pipestream.BlobBag, "1/2": pipestream.SemanticLayer, "1/3": pipestream.ParsedData} {
		if got := s.find("pipestream://h/s/" + uri); got[0].Layer != layer {
			t.Errorf("%s is %+v", uri, got)
		}
	}
	if len(s.find("report")) != 13 || len(s.find(root)) != 13 || len(s.find("pipestream://h/s/1/")) != 4 {
		t.Errorf("the document has %+v", s.find("report"))
	}

	must(s.Node.Unpin(t.Context(), root))(t)
	if _, err := s.Index.Find(t.Context(), Query{Session: "s"}, nil); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("without its pin: %v", err)
	}
	s.wantNoRecords(docKeys, pageKeys)
	s.stop()
	if followed.Load() || strings.Contains(s.log.String(), secret) || !strings.Contains(s.log.String(), root) {
		t.Errorf("followed: %v; logged %s", followed.Load(), s.log.String())
	}
}

func TestAFailedChecksumCommitsNothing(t *testing.T) {
	s := newFixture(t, Config{})
	for _, size := range []int{10, 3 << 20} {
		_, err := s.send(branch(part{Header: header{Resumable: true}}, part{Header: header{Checksum: make([]byte, 32)}, Data: noise(1, size)}))
		if e, _ := errors.AsType[*pipestream.Error](err); e == nil || e.Code != pipestream.IntegrityError {
			t.Errorf("got %v", err)
		}
	}
	if got := s.collect(); got.Blocks != 0 || len(must(os.ReadDir(s.spool))(t)) != 0 {
		t.Errorf("it left %+v", got)
	}
	s.wantWhole(0)
	s.wantNoRecords(docKeys, pageKeys, journalKeys, claimKeys)
}

func TestAPartialDocumentListsOnlyWhatItsPinKeeps(t *testing.T) {
	s := newFixture(t, Config{Limits: []string{"window=1"}})
	bad := part{Header: header{Checksum: make([]byte, 32)}}
	root := must(s.send(branch(part{Header: header{Policy: &pipestream.Policy{Mode: pipestream.Lenient}}},
		text("kept"), branch(part{}, branch(part{}, text("lost with its uncle")), bad),
	)))(t)
	s.wantWhole(1)
	if got := s.find(root); len(got) != 3 || got[1].Status != "FAILED" || got[1].CID != "" || !bytes.Equal(s.cat(got[2].CID), []byte("kept")) {
		t.Errorf("found %+v", got)
	}
}

func TestADocumentThatIsNoDAGIsRefused(t *testing.T) {
	s := newFixture(t, Config{})
	at := func(paths ...string) part {
		var files []part
		for _, path := range paths {
			files = append(files, part{Header: header{Metadata: map[string]string{keyPath: path}}})
		}
		return branch(part{Header: header{ContentType: typeFolder}}, files...)
	}
	var inner []byte
	leaf := unixfs.V0.Leaves(new([]byte), []byte("never sent"))[0].Link
	must(concatenate(unixfs.V0, []unixfs.Link{leaf, leaf}, func(_ cid.Cid, data []byte) error {
		inner = data
		return nil
	}))(t)
	for name, doc := range map[string]part{
		"no path": at(""), "a way out": at("../x"), "an absolute path": at("/x"), "a hidden slash": at("a%2Fb"),
		"one path twice": at("a", "a"), "a file as a folder": at("a", "a/b"), "a folder as a file": at("a/b", "a"),
		"a gap":              branch(part{}, part{Header: header{Chunk: &pipestream.ChunkInfo{Total: 1, Offset: 1}}}),
		"an unknown profile": {Header: header{Metadata: map[string]string{keyProfile: "v9"}}},
		"a leaf with links":  {Header: header{ContentType: typeLeaf, Metadata: map[string]string{keyProfile: "unixfs-v0-2015"}}, Data: inner},
	} {
		_, err := s.send(doc)
		if e, _ := errors.AsType[*pipestream.Error](err); e == nil || e.Code != pipestream.EntityInvalid {
			t.Errorf("%s: got %v", name, err)
		}
	}
	s.wantWhole(0)
}

func TestTheWebhookIsToldUntilItListens(t *testing.T) {
	var calls atomic.Int32
	told := make(chan Document, 1)
	hook := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if calls.Add(1) == 1 {
			http.Redirect(w, r, "/elsewhere", http.StatusTemporaryRedirect)
			return
		}
		var doc Document
		if err := json.NewDecoder(r.Body).Decode(&doc); err != nil || r.URL.Path != "/hook" {
			t.Errorf("%s got %v", r.URL, err)
		}
		told <- doc
	}))
	defer hook.Close()
	s := newFixture(t, Config{Webhook: hook.URL + "/hook"})
	root := must(s.send(part{Header: header{Doc: "note"}, Data: []byte("x")}))(t)
	if doc := <-told; doc.CID != root || doc.Doc != "note" || doc.Session != "s" || doc.Entities != 1 {
		t.Errorf("told of %+v", doc)
	}
}

func TestBadSettingsAreRefused(t *testing.T) {
	for _, text := range []string{"depth=8", "depth", "window=0", "layer=3", "payload=lots", "claim_expiry=-1s", "colour=red"} {
		if _, err := ParseLimits([]string{text}); err == nil {
			t.Errorf("%s was taken", text)
		}
	}
	if _, err := ParseWebhook("file:///etc/passwd"); err == nil {
		t.Error("a file was taken for a webhook")
	}
}

func TestTheManualNamesOnlyTestsThatExist(t *testing.T) {
	var sources []byte
	for _, pattern := range []string{"*_test.go", "../../../../../stream/pipestream/*_test.go"} {
		for _, name := range must(filepath.Glob(pattern))(t) {
			sources = append(sources, must(os.ReadFile(name))(t)...)
		}
	}
	named := regexp.MustCompile(`Test[A-Z]\w+`).FindAllString(string(must(os.ReadFile("../../../../../docs/reference/pipestream.md"))(t)), -1)
	for _, name := range named {
		if !bytes.Contains(sources, []byte("func "+name+"(")) {
			t.Errorf("there is no %s", name)
		}
	}
	if len(named) == 0 {
		t.Error("the manual names no test")
	}
}

func FuzzPaths(f *testing.F) {
	f.Add("a/b%20c", "a/d")
	f.Fuzz(func(t *testing.T, a, b string) {
		tree := newTree()
		link := unixfs.Link{CID: rawCID(make([]byte, 32))}
		if tree.add(a, link) != nil || tree.add(b, link) != nil {
			return
		}
		must(tree.build(unixfs.V1, func(c cid.Cid, data []byte) error {
			folder := must(dag.Decode(c, data))(t)
			for i, l := range folder.Links {
				if l.Name == "" || l.Name == ".." || strings.Contains(l.Name, "/") || i > 0 && folder.Links[i-1].Name == l.Name {
					t.Fatalf("a folder has the name %q", l.Name)
				}
			}
			return nil
		}))(t)
	})
}
