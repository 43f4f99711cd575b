//go:build interop

package interop

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"math/big"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"testing"

	"github.com/tensorswap/tswap/internal/rig"
	"github.com/tensorswap/tswap/stream/ocapn"
)

// endoScript returns the path of a script that can import Endo.
func endoScript(t *testing.T, name string) string {
	modules := must(rig.NodePackages(t.Context(), "@endo/captp@4.5.1", "@endo/init@1.1.13", "@endo/far@1.1.14", "@endo/netstring@1.1.1"))(t)
	dir := t.TempDir()
	check(t, os.CopyFS(dir, os.DirFS("testdata/ocapn")))
	check(t, os.Symlink(filepath.Join(modules, "node_modules"), filepath.Join(dir, "node_modules")))
	return filepath.Join(dir, name)
}

func endoPeer(t *testing.T) *ocapn.Ref {
	script, l := endoScript(t, "peer.mjs"), must(net.Listen("tcp", "127.0.0.1:0"))(t)
	defer l.Close()
	_, port, _ := net.SplitHostPort(l.Addr().String())
	peer := must(newRig(t).Start(rig.Command{Args: []string{"node", script, port}}))(t)
	go func() { <-peer.Done(); _ = l.Close() }()
	transport, err := l.Accept()
	if err != nil {
		t.Fatal(err, peer.Stderr())
	}
	conn := ocapn.NewConn(context.WithoutCancel(t.Context()), transport, nil, ocapn.Config{})
	t.Cleanup(func() { check(t, conn.Close()) })
	return must(conn.Bootstrap(t.Context()))(t)
}

func showValue(v any) string {
	if v == (ocapn.Undefined{}) {
		return "_"
	}
	return fmt.Sprint(v)
}

// streamCounter yields 1 to 3, and keeps a log. "stop" and "fail" end it early.
type streamCounter struct {
	mu     sync.Mutex
	log    []string
	failed bool
}

func (c *streamCounter) Next(_ context.Context, v any) (any, bool, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.log, c.failed = append(c.log, showValue(v)), v == "fail"
	switch {
	case c.failed:
		return nil, true, errors.New("failed")
	case v == "stop":
		return "stopped", true, nil
	case len(c.log) > 3:
		return "all", true, nil
	}
	return len(c.log), false, nil
}

func (c *streamCounter) Close(v any, cause error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if cause != nil && !c.failed {
		c.log = append(c.log, "throw:"+cause.Error())
	} else if text, ok := v.(string); ok {
		c.log = append(c.log, "close:"+text)
	}
	return nil
}

func playStream(ctx context.Context, s *ocapn.Stream, script string) string {
	var got []string
	for step := range strings.FieldsSeq(script) {
		var v any
		var err error
		done := true
		switch verb, arg, _ := strings.Cut(step, ":"); verb {
		case "close":
			v, err = s.Close(ctx, arg)
		case "throw":
			v, err = s.Throw(ctx, errors.New(arg))
		default:
			v, done, err = s.Next(ctx, step)
		}
		switch {
		case err != nil:
			got = append(got, err.Error()+"!")
		case done:
			got = append(got, showValue(v)+".")
		default:
			got = append(got, showValue(v))
		}
	}
	return strings.Join(got, " ")
}

func TestStreamsEndAlikeInBothDirectionsWithEndo(t *testing.T) {
	t.Parallel()
	peer := endoPeer(t)
	for name, c := range map[string]struct {
		writer           bool
		buffer           int
		script, got, log string
	}{
		"normal":                   {false, 1, "a b c d", "1 2 3 all.", "a b c d"},
		"early from the initiator": {false, 1, "a close:bye", "1 _.", "a close:bye"},
		"early from the responder": {false, 1, "a stop", "1 stopped.", "a stop"},
		"immediate":                {false, 1, "close:bye", "_.", ""},
		"the responder's error":    {false, 1, "a fail", "1 failed!", "a fail"},
		"the initiator's error":    {false, 1, "a throw:no", "1 no!", "a throw:no"},
		"credit after the end":     {false, 9, "a b c d", "1 2 3 all.", "_ _ _ _"},
		"backpressure":             {false, 2, "a close:bye", "1 _.", "_ a close:bye"},
		"a writer":                 {true, 3, "a b c close:end", "_ _ 1 _.", "a b c close:end"},
		"a writer cut short":       {true, 3, "stop b c", "_ _ stopped.", "stop"},
		"a writer closed at once":  {true, 3, "close:end", "_.", ""},
		"a writer's late error":    {true, 9, "a fail c close:end", "_ _ _ failed!", "a fail"},
		"a writer that throws":     {true, 9, "a throw:no", "_ no!", "a throw:no"},
	} {
		t.Run("Go initiates/"+name, func(t *testing.T) {
			ref := must(peer.Call(t.Context(), "counter"))(t).(*ocapn.Ref)
			defer ref.Release()
			s := ocapn.NewReader(ref, c.buffer)
			if c.writer {
				s = ocapn.NewWriter(ref, c.buffer)
			}
			got := playStream(t.Context(), s, c.script)
			if log := must(ref.Call(t.Context(), "log"))(t); got != c.got || log != c.log {
				t.Errorf("got %q, and the responder saw %q", got, log)
			}
		})
		t.Run("Endo initiates/"+name, func(t *testing.T) {
			it := new(streamCounter)
			offer := ocapn.NewStream(ocapn.Responder{Open: func(context.Context) (ocapn.Iterator, error) { return it, nil }}, nil, nil)
			got := must(peer.Call(t.Context(), "play", offer, c.writer, c.buffer, c.script))(t)
			it.mu.Lock()
			defer it.mu.Unlock()
			if log := strings.Join(it.log, " "); got != c.got || log != c.log {
				t.Errorf("got %q, and the responder saw %q", got, log)
			}
		})
	}
}

func TestValuesAndBytesCrossToEndoAndBack(t *testing.T) {
	t.Parallel()
	peer, ctx := endoPeer(t), t.Context()
	pattern := ocapn.Tagged{Tag: "match:string", Payload: []any{}}
	offer := ocapn.NewStream(ocapn.Responder{}, pattern, nil)
	values := []any{
		ocapn.Undefined{}, 1e21, math.Inf(-1), "a\"\\\n<模😀\x00", new(big.Int).Lsh(big.NewInt(-3), 99), ocapn.Symbol("@@asyncIterator"),
		&ocapn.Error{Name: "RangeError", Message: "far"}, nil, pattern, offer, peer, map[string]any{"@qclass": "slot", "b": []any{true}},
	}
	if got := must(peer.Call(ctx, "echo", values...))(t); !reflect.DeepEqual(got, values) {
		t.Errorf("got back %v", got)
	}
	if got := must(peer.Call(ctx, "kinds", values[:7]...))(t); got != "undefined number number string bigint symbol RangeError" {
		t.Errorf("Endo saw %v", got)
	}
	if got := must(peer.Call(ctx, "patterns", offer))(t); !reflect.DeepEqual(got, []any{pattern, ocapn.Undefined{}, pattern, ocapn.Undefined{}}) {
		t.Errorf("the patterns are %v", got)
	}

	want := make([]byte, 1<<20+1)
	_, _ = rand.NewChaCha8([32]byte{}).Read(want)
	copied := make(chan []byte, 1)
	source := ocapn.NewSource(func(context.Context) (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(want)), nil })
	must(peer.Call(ctx, "copy", source, ocapn.NewSink(func(_ context.Context, r io.ReadCloser) error {
		got, err := io.ReadAll(r)
		copied <- got
		return err
	})))(t)
	jar := must(peer.Call(ctx, "jar"))(t).([]any)
	check(t, ocapn.WriteBytes(ctx, jar[0].(*ocapn.Ref), 4, bytes.NewReader(<-copied)))
	if got := must(io.ReadAll(ocapn.ReadBytes(ctx, jar[1].(*ocapn.Ref), 4)))(t); !bytes.Equal(got, want) {
		t.Errorf("got back %d other bytes", len(got))
	}
}

// The model is larger than Node's heap, so neither chain can have been kept.
func TestEndoPullsOneModelThroughTheDoorAndPushesItBack(t *testing.T) {
	t.Parallel()
	script, r := endoScript(t, "door.mjs"), newRig(t)
	node, door, model, root := doorWithModel(t, r, "ocapn", 64<<20)
	_, port, _ := net.SplitHostPort(doorAddress(t, door))
	other, out := must(node.Add(script))(t), r.Path("out")
	said := must(r.Run(rig.Command{
		Env:  []string{"NODE_EXTRA_CA_CERTS=" + filepath.Join(node.Repo, "door.crt"), "TSWAP_TOKEN=" + door.Token},
		Args: []string{"node", "--max-old-space-size=48", script, port, root, other, out},
	}))(t)
	checkSame(t, out, model)
	if strings.TrimSpace(said) != root {
		t.Errorf("the push gave %s, want %s", said, root)
	}
}

func TestTheCommandsPushAndPullAFolderThroughTheTextDoors(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"pimp", "ocapn"} {
		t.Run(protocol, func(t *testing.T) {
			r := newRig(t)
			node, door, _, _ := doorWithModel(t, r, protocol, 1<<20)
			client, folder, out := r.Tswap(rig.TswapOptions{}), modelFolder(t, r), r.Path("out")
			root := strings.TrimSpace(must(must(client.StartThrough(door, "push", "-q", folder, door.URL))(t).Wait())(t))
			must(must(client.StartThrough(door, "pull", door.URL, root, "-o", out))(t).Wait())(t)
			checkSame(t, out, folder)
			if want := must(node.Add(folder))(t); root != want {
				t.Errorf("the push gave %s, want %s", root, want)
			}
		})
	}
}

func TestTheManualsJavaScriptReadsAFile(t *testing.T) {
	t.Parallel()
	script, r := endoScript(t, "manual.mjs"), newRig(t)
	node, door, _, _ := doorWithModel(t, r, "ocapn", 1<<20)
	_, port, _ := net.SplitHostPort(doorAddress(t, door))
	_, code, _ := strings.Cut(string(must(os.ReadFile("../docs/reference/ocapn.md"))(t)), "```js\n")
	code, _, _ = strings.Cut(strings.Replace(code, "4753", port, 1), "```")
	check(t, os.WriteFile(script, []byte(code), 0o644))
	folder := t.TempDir()
	check(t, os.WriteFile(filepath.Join(folder, "config.json"), []byte(`{"layers":2}`), 0o644))
	said := must(r.Run(rig.Command{Args: []string{"node", script}, Env: []string{
		"NODE_EXTRA_CA_CERTS=" + filepath.Join(node.Repo, "door.crt"), "TSWAP_TOKEN=" + door.Token, "CID=" + must(node.Add(folder))(t),
	}}))(t)
	if said != `{"layers":2}` {
		t.Errorf("it printed %q", said)
	}
}
