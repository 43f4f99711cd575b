package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	"github.com/ipfs/go-cid"
	format "github.com/ipfs/go-ipld-format"
	car "github.com/ipld/go-car/v2"
	"github.com/ipld/go-car/v2/storage"
	"github.com/rogpeppe/go-internal/testscript"
	"golang.org/x/sys/unix"
)

var outputCommands = scriptCommands{
	"holds": scriptHolds, "mode": scriptMode, "acl": scriptACL, "owner": scriptOwner, "folder": scriptFolder,
	"tmpfs": scriptTmpfs, "fill": scriptFill, "bind": scriptBind, "overlay": scriptOverlay,
}

func TestOutputScripts(t *testing.T) {
	runStoreScripts(t, testscript.Params{Dir: "testdata/output"}, outputCommands)
}

func TestOutputsOnMounts(t *testing.T) {
	runInMountNamespace(t, "testdata/output-mounts", outputCommands)
}

// holds DIR NAME... checks all the names in a folder, hidden ones too.
func scriptHolds(ts *testscript.TestScript, _ bool, args []string) {
	entries, err := os.ReadDir(ts.MkAbs(args[0]))
	ts.Check(err)
	var names []string
	for _, e := range entries {
		names = append(names, e.Name())
	}
	if got := strings.Join(names, " "); got != strings.Join(args[1:], " ") {
		ts.Fatalf("%s holds %s", args[0], got)
	}
}

// mode MODE PATH... checks modes as ls shows them, and follows no symlink.
func scriptMode(ts *testscript.TestScript, _ bool, args []string) {
	for _, path := range args[1:] {
		info, err := os.Lstat(ts.MkAbs(path))
		ts.Check(err)
		if info.Mode().String() != args[0] {
			ts.Fatalf("%s has the mode %v", path, info.Mode())
		}
	}
}

// owner set|is ID PATH sets or checks a file's user and group.
func scriptOwner(ts *testscript.TestScript, _ bool, args []string) {
	id, _ := strconv.Atoi(args[1])
	if args[0] == "set" {
		if err := os.Chown(ts.MkAbs(args[2]), id, id); err != nil {
			ts.Logf("NOT TESTED: this user cannot give files away: %v", err)
			ts.Setenv("UNOWNED", "1")
		}
		return
	}
	var st unix.Stat_t
	ts.Check(unix.Stat(ts.MkAbs(args[2]), &st))
	if ts.Getenv("UNOWNED") == "" && (int(st.Uid) != id || int(st.Gid) != id) {
		ts.Fatalf("%s belongs to %d:%d", args[2], st.Uid, st.Gid)
	}
}

// acl set|is access|default PATH sets or checks an ACL that lets one user read, and no group.
func scriptACL(ts *testscript.TestScript, neg bool, args []string) {
	const nobody = 1<<32 - 1
	acl := binary.LittleEndian.AppendUint32(nil, 2)
	for _, entry := range [][3]uint32{{1, 6, nobody}, {2, 4, uint32(os.Getuid())}, {4, 0, nobody}, {16, 4, nobody}, {32, 0, nobody}} {
		if entry[0] == 1 && args[1] == "default" {
			entry[1] = 7
		}
		acl = binary.LittleEndian.AppendUint32(acl, entry[0]|entry[1]<<16)
		acl = binary.LittleEndian.AppendUint32(acl, entry[2])
	}
	name, path := "system.posix_acl_"+args[1], ts.MkAbs(args[2])
	if args[0] == "set" {
		if err := unix.Setxattr(path, name, acl, 0); err != nil {
			ts.Fatalf("%s a file system with ACLs: %v", cannotMount, err)
		}
		return
	}
	got := make([]byte, 256)
	n, _ := unix.Getxattr(path, name, got)
	if bytes.Equal(got[:max(n, 0)], acl) == neg {
		ts.Fatalf("%s has the ACL %x", args[2], got[:max(n, 0)])
	}
}

func mount(ts *testscript.TestScript, from, to, kind string, flags uintptr, options string) {
	if err := syscall.Mount(from, to, kind, flags, options); err != nil {
		ts.Fatalf("%s: %v", cannotMount, err)
	}
	ts.Defer(func() { _ = syscall.Unmount(to, syscall.MNT_DETACH) })
}

// bind FROM TO [ro] mounts a file or folder at another.
func scriptBind(ts *testscript.TestScript, _ bool, args []string) {
	mount(ts, ts.MkAbs(args[0]), ts.MkAbs(args[1]), "", syscall.MS_BIND|syscall.MS_REC, "")
	if len(args) > 2 {
		if err := unix.MountSetattr(unix.AT_FDCWD, ts.MkAbs(args[1]), 0, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY}); err != nil {
			ts.Fatalf("%s: %v", cannotMount, err)
		}
	}
}

// overlay LOWER UPPER WORK TO mounts an overlay, as a container's root is.
func scriptOverlay(ts *testscript.TestScript, _ bool, args []string) {
	options := fmt.Sprintf("lowerdir=%s,upperdir=%s,workdir=%s,userxattr", ts.MkAbs(args[0]), ts.MkAbs(args[1]), ts.MkAbs(args[2]))
	mount(ts, "overlay", ts.MkAbs(args[3]), "overlay", 0, options)
}

// folder FILE NAME=MODE|NAME->TARGET... writes a CAR of a folder as kubo would store it, with
// modes and symlinks, and sets ROOT. NAME* is too long a name for any file system.
func scriptFolder(ts *testscript.TestScript, _ bool, args []string) {
	root := merkledag.NodeWithData(unixfs.FolderPBData())
	nodes := []format.Node{root}
	for _, arg := range args[1:] {
		name, target, isLink := strings.Cut(arg, "->")
		data, err := unixfs.SymlinkData(target)
		if !isLink {
			var mode string
			name, mode, _ = strings.Cut(arg, "=")
			bits, _ := strconv.ParseUint(mode, 8, 32)
			file := unixfs.NewFSNode(unixfs.TFile)
			file.SetData([]byte(name + "\n"))
			file.SetMode(fs.FileMode(bits))
			data, err = file.GetBytes()
		}
		ts.Check(err)
		nodes = append(nodes, merkledag.NodeWithData(data))
		ts.Check(root.AddNodeLink(strings.Replace(name, "*", strings.Repeat("x", 300), 1), nodes[len(nodes)-1]))
	}
	var out bytes.Buffer
	w, err := storage.NewWritable(&out, []cid.Cid{root.Cid()}, car.WriteAsCarV1(true))
	ts.Check(err)
	for _, n := range nodes {
		ts.Check(w.Put(context.Background(), n.Cid().KeyString(), n.RawData()))
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), out.Bytes(), 0o600))
	ts.Setenv("ROOT", root.Cid().String())
}
