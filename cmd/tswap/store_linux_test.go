package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"runtime/debug"
	"slices"
	"syscall"
	"testing"

	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	"github.com/ipfs/go-cid"
	format "github.com/ipfs/go-ipld-format"
	car "github.com/ipld/go-car/v2"
	"github.com/ipld/go-car/v2/storage"
	"github.com/rogpeppe/go-internal/testscript"

	"github.com/tensorswap/tswap/internal/system/disk"
)

func TestFullDisks(t *testing.T) {
	runInMountNamespace(t, "testdata/store-full", scriptCommands{"tmpfs": scriptTmpfs, "fill": scriptFill})
}

// runInMountNamespace runs the test again in a mount namespace, where its scripts may mount.
func runInMountNamespace(t *testing.T, dir string, commands scriptCommands) {
	const inside = "IN_MOUNT_NAMESPACE"
	if os.Getenv(inside) != "" {
		runStoreScripts(t, testscript.Params{Dir: dir}, commands)
		return
	}
	t.Parallel()
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), inside+"=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	out, err := cmd.CombinedOutput()
	if err != nil && (cmd.Process == nil || bytes.Contains(out, []byte(cannotMount))) {
		t.Skipf("NOT TESTED: this system does not let a user make these mounts: %v %s", err, out)
	}
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}

const cannotMount = "cannot mount"

// tmpfs DIR SIZE mounts a small disk.
func scriptTmpfs(ts *testscript.TestScript, _ bool, args []string) {
	dir := ts.MkAbs(args[0])
	ts.Check(os.Mkdir(dir, 0o700))
	if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, "size="+args[1]); err != nil {
		ts.Fatalf("%s: %v", cannotMount, err)
	}
	ts.Defer(func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) })
}

// fill FILE grows a file until it has taken every free byte.
func scriptFill(ts *testscript.TestScript, _ bool, args []string) {
	f, err := os.OpenFile(ts.MkAbs(args[0]), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	ts.Check(err)
	defer f.Close()
	for chunk := make([]byte, 1<<20); err == nil; {
		_, err = f.Write(chunk)
	}
	if !disk.IsFull(err) {
		ts.Check(err)
	}
}

func TestStoreScriptsForLinux(t *testing.T) {
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("NOT TESTED with -race, whose own memory breaks the cap; run it without")
	}
	runStoreScripts(t, testscript.Params{Dir: "testdata/store-linux"}, scriptCommands{"forge": scriptForge})
}

// forge KIND FILE writes a file that is past a limit. If that is a whole CAR, it
// sets ROOT.
func scriptForge(ts *testscript.TestScript, _ bool, args []string) {
	nodes := []format.Node{merkledag.NewRawNode([]byte("x"))}
	top := func() cid.Cid { return nodes[len(nodes)-1].Cid() }
	add := func(data []byte, links []*format.Link) {
		n := merkledag.NodeWithData(data)
		ts.Check(n.SetLinks(links))
		nodes = append(nodes, n)
	}
	// file adds a level whose children each claim to hold size bytes.
	file := func(children int, size uint64) {
		n := unixfs.NewFSNode(unixfs.TFile)
		for range children {
			n.AddBlockSize(size)
		}
		data, err := n.GetBytes()
		ts.Check(err)
		add(data, slices.Repeat([]*format.Link{{Cid: top(), Size: size * 50}}, children))
	}
	var tail []byte
	switch args[0] {
	case "endless-file":
		for size := uint64(1); size < 1<<27; size <<= 9 {
			file(512, size)
		}
	case "endless-folder":
		for range 6 {
			var links []*format.Link
			for i := range 8000 {
				links = append(links, &format.Link{Name: fmt.Sprint(i), Cid: top()})
			}
			add(unixfs.FolderPBData(), links)
		}
	case "deep":
		for range 5000 {
			file(1, 1)
		}
	case "lying":
		file(1, 1<<20)
	case "huge-block":
		tail = append(binary.AppendUvarint(nil, 1<<40), top().Bytes()...)
	case "huge-header":
		ts.Check(os.WriteFile(ts.MkAbs(args[1]), binary.AppendUvarint(nil, 1<<40), 0o600))
		return
	case "huge-model":
		ts.Check(os.WriteFile(ts.MkAbs(args[1]), append(binary.LittleEndian.AppendUint64(nil, 1<<40), `{"a":{"dtype":"U8"}}`...), 0o600))
		return
	}
	var out bytes.Buffer
	w, err := storage.NewWritable(&out, []cid.Cid{top()}, car.WriteAsCarV1(true))
	ts.Check(err)
	for _, n := range nodes {
		ts.Check(w.Put(context.Background(), n.Cid().KeyString(), n.RawData()))
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[1]), append(out.Bytes(), tail...), 0o600))
	ts.Setenv("ROOT", top().String())
}
