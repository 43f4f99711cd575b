package doors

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

	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/ocapn"
)

func (c *crossing) ocapnStore(token string) *ocapn.Ref {
	to, err := parseRemote(c.url, token)
	c.check(err)
	conn, store, err := ocapnLogin(c.Context(), to)
	c.check(err)
	c.Cleanup(func() { c.check(conn.Close()) })
	return store
}

func (c *crossing) ocapnAsk(of *ocapn.Ref, method string, args ...any) *ocapn.Ref {
	c.Helper()
	ref, err := ocapnAsk(c.Context(), of, method, args...)
	c.check(err)
	return ref
}

func (c *crossing) ocapnRead(of *ocapn.Ref, args ...any) (string, error) {
	source, err := ocapnAsk(c.Context(), of, "read", args...)
	if err != nil {
		return "", err
	}
	text, err := io.ReadAll(ocapn.ReadBytes(c.Context(), source, 2))
	return string(text), err
}

// ocapnTree shares files that hold their own names.
func (c *crossing) ocapnTree(names ...string) string {
	dir := c.TempDir()
	for _, name := range names {
		path := filepath.Join(dir, name)
		c.check(os.MkdirAll(filepath.Dir(path), 0o755))
		c.check(os.WriteFile(path, []byte(name), 0o644))
	}
	return c.share(dir, model.TensorV1)
}

func (c *crossing) wantError(err error, text string) {
	c.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		c.Errorf("got %v, want an error with %q", err, text)
	}
}

func TestANarrowedCapabilityReachesNothingOutside(t *testing.T) {
	t.Parallel()
	c := newCrossing(t, ocapnDoor(), 0)
	root, other, store := c.ocapnTree("sub/inside", "secret"), c.ocapnTree("secret"), c.ocapnStore(c.write)
	whole := c.ocapnAsk(store, "narrow", root)
	sub := c.ocapnAsk(whole, "narrow", "sub")
	for want, args := range map[string][]any{"sub/inside": {"inside"}, "ins": {"/inside", map[string]any{"offset": 4, "length": 3}}} {
		if got, err := c.ocapnRead(sub, args...); got != want || err != nil {
			t.Errorf("%v: %q, %v", args, got, err)
		}
	}
	if got, err := c.ocapnRead(store, other+"/secret"); got != "secret" {
		t.Fatalf("the node cannot read what is to be kept out: %v", err)
	}
	outside := []string{"../secret", ".. /secret", "%2e%2e/secret", "x/../../secret", "../../" + other + "/secret", "..", ".. ", ".. /", root + "/secret"}
	for _, prefix := range []string{"", "/", "/ipfs/", "ipfs://", "/ipns/", "https://gateway.test/ipfs/"} {
		outside = append(outside, prefix+other+"/secret")
	}
	for _, held := range []*ocapn.Ref{whole, sub} {
		for _, ref := range outside {
			if got, err := c.ocapnRead(held, ref); err == nil || got != "" {
				t.Errorf("read %q: %q", ref, got)
			}
			if got, err := held.Call(c.Context(), "manifest", ref); err == nil {
				t.Errorf("listed %q: %v", ref, got)
			}
			if wider, err := ocapnAsk(c.Context(), held, "narrow", ref); err == nil {
				if got, err := c.ocapnRead(wider); err == nil {
					t.Errorf("narrowed to %q: %q", ref, got)
				}
			}
		}
		if got, err := held.Call(c.Context(), "__getMethodNames__"); !reflect.DeepEqual(got, []any{"manifest", "narrow", "pull", "read"}) {
			t.Errorf("its methods are %v: %v", got, err)
		}
	}
	_, err := store.Call(c.Context(), "narrow", "/ipns/example.test")
	c.wantError(err, "not a CID")
}

func TestRevokingATokenVoidsAllThatWasMadeFromIt(t *testing.T) {
	t.Parallel()
	c := newCrossing(t, ocapnDoor(), 0)
	store := c.ocapnStore(c.write)
	narrow := c.ocapnAsk(store, "narrow", c.share(c.folder(1<<20), model.TensorV1))
	source, sink := c.ocapnAsk(narrow, "read"), c.ocapnAsk(store, "push")
	begun := ocapn.ReadBytes(c.Context(), source, 1)
	_, err := begun.Read(make([]byte, 1))
	c.check(err)
	_, err = c.doors.RevokeToken(c.write)
	c.check(err)

	_, err = io.ReadAll(begun)
	c.wantError(err, "revoked")
	_, err = io.ReadAll(ocapn.ReadBytes(c.Context(), source, 1))
	c.wantError(err, "revoked")
	c.wantError(ocapn.WriteBytes(c.Context(), sink, 1, strings.NewReader("{}\n")), "revoked")
	for _, method := range []string{"narrow", "manifest", "read", "pull"} {
		_, err = narrow.Call(c.Context(), method)
		c.wantError(err, "revoked")
	}
}

func TestClosingAnOcapnStreamStopsItsFetchAndFreesItsPlace(t *testing.T) {
	t.Parallel()
	c := newCrossing(t, ocapnDoor(), 0)
	source := c.ocapnAsk(c.ocapnStore(c.read), "read", c.ocapnTree("file"))
	begin := func() (io.Closer, error) {
		r := ocapn.ReadBytes(c.Context(), source, 1)
		_, err := r.Read(make([]byte, 1))
		return r, err
	}
	var open []io.Closer
	for range ocapnMaxOpen {
		r, err := begin()
		c.check(err)
		open = append(open, r)
	}
	_, err := begin()
	c.wantError(err, "its limit")
	for _, r := range open {
		c.check(r.Close())
	}
	c.until("the fetches stop", func() bool { return !c.fetching() })
	_, err = begin()
	c.check(err)
}

func TestTheOcapnDoorRefusesWhatItCannotDo(t *testing.T) {
	t.Parallel()
	c := newCrossing(t, ocapnDoor(), 0)
	store, file := c.ocapnStore(c.write), c.ocapnTree("file")+"/file"
	for want, args := range map[string][]any{
		"argument 1":  {7},
		"negative":    {file, ocapnOptions{Offset: -1}},
		"has 4 bytes": {file, ocapnOptions{Offset: 5}},
		"at most":     {file, ocapnOptions{Tensors: []string{strings.Repeat("*", ocapnMaxOrder)}}},
	} {
		_, err := c.ocapnRead(store, args...)
		c.wantError(err, want)
	}
	const heading = `{"manifest":{"entries":[{"type":"file","size":2}],"parts":[{"size":2}],"size":2}}` + "\n"
	for text, want := range map[string]string{"": "start with a line", heading + "a": "broke off", heading + "abc": "longer"} {
		sink := c.ocapnAsk(store, "push")
		c.wantError(ocapn.WriteBytes(c.Context(), sink, 1, strings.NewReader(text)), want)
		c.wantError(ocapn.WriteBytes(c.Context(), sink, 1, strings.NewReader(heading+"ab")), "has been used")
		_, err := sink.Call(c.Context(), "result")
		c.wantError(err, "not succeeded")
	}
}

func TestAStrangerAtTheOcapnDoorHoldsNothing(t *testing.T) {
	t.Parallel()
	c := newCrossing(t, ocapnDoor(), 0)
	c.ocapnStore(c.write) // on another connection, it is o-2
	to, err := parseRemote(c.url, "none")
	c.check(err)
	conn, err := tls.Dial("tcp", to.address, to.tlsConfig())
	c.check(err)
	defer conn.Close()
	call := `{"type":"CTP_CALL","questionID":"q-1","target":"o-2","method":{"body":"[\"push\",[]]","slots":[]}}`
	_, err = fmt.Fprintf(conn, "%d:%s,", len(call), call)
	c.check(err)
	said := make([]byte, 1000)
	if n, err := conn.Read(said); !strings.Contains(string(said[:n]), "not an object") {
		t.Errorf("%s: %v", said[:n], err)
	}
}

func TestLittleIsReadBeforeALogin(t *testing.T) {
	near, far := net.Pipe()
	a := &antechamber{Conn: far, left: 3, open: make(chan struct{})}
	go func() { _, _ = io.WriteString(near, "abcde") }()
	room := make([]byte, 9)
	n, _ := a.Read(room)
	_ = a.Close()
	if more, err := a.Read(room); n != 3 || more != 0 || err == nil {
		t.Errorf("read %d and %d: %v", n, more, err)
	}
}

func FuzzOcapnHeading(f *testing.F) {
	f.Add(`{"size":2}` + "\nab\n")
	f.Fuzz(func(t *testing.T, text string) {
		if rest, err := readHeading(strings.NewReader(text), new(node.Manifest)); err == nil {
			_, want, _ := strings.Cut(text, "\n")
			if got, _ := io.ReadAll(rest); string(got) != want {
				t.Errorf("left %q", got)
			}
		}
	})
}
