package ocapn

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/doortest"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/ocapn"
)

type fixture struct{ *doortest.Fixture }

func newFixture(t *testing.T) *fixture {
	return &fixture{doortest.New(t, doortest.Serving("ocapn", false, Serve), 0)}
}

// login returns the capability of a token.
func (c *fixture) login(secret string) *ocapn.Ref {
	conn, store, err := login(c.Context(), c.Remote(secret))
	c.Check(err)
	c.Cleanup(func() { c.Check(conn.Close()) })
	return store
}

func (c *fixture) callForRef(of *ocapn.Ref, method string, args ...any) *ocapn.Ref {
	c.Helper()
	ref, err := callForRef(c.Context(), of, method, args...)
	c.Check(err)
	return ref
}

func (c *fixture) readAll(of *ocapn.Ref, args ...any) (string, error) {
	source, err := callForRef(c.Context(), of, "read", args...)
	if err != nil {
		return "", err
	}
	text, err := io.ReadAll(ocapn.ReadBytes(c.Context(), source, 2))
	return string(text), err
}

// shareTree shares files that hold their own names.
func (c *fixture) shareTree(names ...string) string {
	dir := c.TempDir()
	for _, name := range names {
		path := filepath.Join(dir, name)
		c.Check(os.MkdirAll(filepath.Dir(path), 0o755))
		c.Check(os.WriteFile(path, []byte(name), 0o644))
	}
	return c.Share(dir, model.TensorV1)
}

func TestANarrowedCapabilityReachesNothingOutside(t *testing.T) {
	t.Parallel()
	c := newFixture(t)
	root := c.shareTree("sub/inside", "secret")
	other := c.shareTree("secret")
	store := c.login(c.WriteToken)
	whole := c.callForRef(store, "narrow", root)
	sub := c.callForRef(whole, "narrow", "sub")
	for want, args := range map[string][]any{"sub/inside": {"inside"}, "ins": {"/inside", map[string]any{"offset": 4, "length": 3}}} {
		if got, err := c.readAll(sub, args...); got != want || err != nil {
			t.Errorf("%v: %q, %v", args, got, err)
		}
	}
	if got, err := c.readAll(store, other+"/secret"); got != "secret" {
		t.Fatalf("the node cannot read what is to be kept out: %v", err)
	}
	outside := []string{"../secret", ".. /secret", "%2e%2e/secret", "x/../../secret", "../../" + other + "/secret", "..", ".. ", ".. /", root + "/secret"}
	for _, prefix := range []string{"", "/", "/ipfs/", "ipfs://", "/ipns/", "https://gateway.test/ipfs/"} {
		outside = append(outside, prefix+other+"/secret")
	}
	for _, held := range []*ocapn.Ref{whole, sub} {
		for _, ref := range outside {
			if got, err := c.readAll(held, ref); err == nil || got != "" {
				t.Errorf("read %q: %q", ref, got)
			}
			if got, err := held.Call(c.Context(), "manifest", ref); err == nil {
				t.Errorf("listed %q: %v", ref, got)
			}
			if wider, err := callForRef(c.Context(), held, "narrow", ref); err == nil {
				if got, err := c.readAll(wider); err == nil {
					t.Errorf("narrowed to %q: %q", ref, got)
				}
			}
		}
		if got, err := held.Call(c.Context(), "__getMethodNames__"); !reflect.DeepEqual(got, []any{"manifest", "narrow", "pull", "read"}) {
			t.Errorf("its methods are %v: %v", got, err)
		}
	}
	_, err := store.Call(c.Context(), "narrow", "/ipns/example.test")
	c.WantError(err, "not a CID")
}

func TestRevokingATokenVoidsAllThatWasMadeFromIt(t *testing.T) {
	t.Parallel()
	c := newFixture(t)
	store := c.login(c.WriteToken)
	narrow := c.callForRef(store, "narrow", c.Share(c.Folder(1<<20), model.TensorV1))
	source := c.callForRef(narrow, "read")
	sink := c.callForRef(store, "push")
	begun := ocapn.ReadBytes(c.Context(), source, 1)
	_, err := begun.Read(make([]byte, 1))
	c.Check(err)
	_, err = c.Tokens.Revoke(c.WriteToken)
	c.Check(err)

	_, err = io.ReadAll(begun)
	c.WantError(err, "revoked")
	_, err = io.ReadAll(ocapn.ReadBytes(c.Context(), source, 1))
	c.WantError(err, "revoked")
	c.WantError(ocapn.WriteBytes(c.Context(), sink, 1, strings.NewReader("{}\n")), "revoked")
	for _, method := range []string{"narrow", "manifest", "read", "pull"} {
		_, err = narrow.Call(c.Context(), method)
		c.WantError(err, "revoked")
	}
}

func TestClosingAnOcapnStreamStopsItsFetchAndFreesItsPlace(t *testing.T) {
	t.Parallel()
	c := newFixture(t)
	source := c.callForRef(c.login(c.ReadToken), "read", c.shareTree("file"))
	begin := func() (io.Closer, error) {
		r := ocapn.ReadBytes(c.Context(), source, 1)
		_, err := r.Read(make([]byte, 1))
		return r, err
	}
	var open []io.Closer
	for range maxTransfers {
		r, err := begin()
		c.Check(err)
		open = append(open, r)
	}
	_, err := begin()
	c.WantError(err, "its limit")
	for _, r := range open {
		c.Check(r.Close())
	}
	c.Until("the fetches stop", func() bool { return !c.Fetching() })
	_, err = begin()
	c.Check(err)
}

func TestTheOcapnDoorRefusesWhatItCannotDo(t *testing.T) {
	t.Parallel()
	c := newFixture(t)
	store := c.login(c.WriteToken)
	file := c.shareTree("file") + "/file"
	for want, args := range map[string][]any{
		"argument 1":  {7},
		"negative":    {file, readOptions{Offset: -1}},
		"has 4 bytes": {file, readOptions{Offset: 5}},
		"at most":     {file, readOptions{Tensors: []string{strings.Repeat("*", maxRequestSize)}}},
	} {
		_, err := c.readAll(store, args...)
		c.WantError(err, want)
	}
	const header = `{"manifest":{"entries":[{"type":"file","size":2}],"parts":[{"size":2}],"size":2}}` + "\n"
	for text, want := range map[string]string{"": "start with a line", header + "a": "broke off", header + "abc": "longer"} {
		sink := c.callForRef(store, "push")
		c.WantError(ocapn.WriteBytes(c.Context(), sink, 1, strings.NewReader(text)), want)
		c.WantError(ocapn.WriteBytes(c.Context(), sink, 1, strings.NewReader(header+"ab")), "has been used")
		_, err := sink.Call(c.Context(), "result")
		c.WantError(err, "not succeeded")
	}
}

func TestAStrangerAtTheOcapnDoorHoldsNothing(t *testing.T) {
	t.Parallel()
	c := newFixture(t)
	c.login(c.WriteToken) // on another connection, it is o-2
	to := c.Remote("none")
	conn, err := tls.Dial("tcp", to.Address, to.TLSConfig())
	c.Check(err)
	defer conn.Close()
	call := `{"type":"CTP_CALL","questionID":"q-1","target":"o-2","method":{"body":"[\"push\",[]]","slots":[]}}`
	_, err = fmt.Fprintf(conn, "%d:%s,", len(call), call)
	c.Check(err)
	said := make([]byte, 1000)
	if n, err := conn.Read(said); !strings.Contains(string(said[:n]), "not an object") {
		t.Errorf("%s: %v", said[:n], err)
	}
}

func TestLittleIsReadBeforeALogin(t *testing.T) {
	near, far := net.Pipe()
	a := &preLoginConn{Conn: far, left: 3, released: make(chan struct{})}
	go func() { _, _ = io.WriteString(near, "abcde") }()
	room := make([]byte, 9)
	n, _ := a.Read(room)
	_ = a.Close()
	if more, err := a.Read(room); n != 3 || more != 0 || err == nil {
		t.Errorf("read %d and %d: %v", n, more, err)
	}
}

func FuzzHeaderLine(f *testing.F) {
	f.Add(`{"size":2}` + "\nab\n")
	f.Fuzz(func(t *testing.T, text string) {
		if rest, err := readHeaderLine(strings.NewReader(text), new(node.Manifest)); err == nil {
			_, want, _ := strings.Cut(text, "\n")
			if got, _ := io.ReadAll(rest); string(got) != want {
				t.Errorf("left %q", got)
			}
		}
	})
}
