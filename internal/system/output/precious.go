package output

import (
	"cmp"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/tensorswap/tswap/internal/system/disk"
)

// systemFolders are never a model's folder, and neither is any that holds one of them.
var systemFolders = []string{
	"/bin", "/boot", "/dev/shm", "/etc", "/home", "/lib", "/media", "/mnt", "/opt", "/proc", "/root", "/run", "/sbin",
	"/srv", "/sys", "/tmp", "/usr/bin", "/usr/lib", "/usr/local", "/usr/share", "/var/lib", "/var/log", "/var/tmp",
	"/Applications", "/Library", "/System", "/Users", "/Volumes",
}

// personalFolders are those that a desktop makes in a home folder.
var personalFolders = []string{".cache", ".config", ".local", ".ssh", "Desktop", "Documents", "Downloads", "Pictures"}

func (o *Output) notReplaced(why string) error {
	return refuse("will not replace %s: %s; name a folder that holds only the download", o.final, why)
}

// checkNotPrecious refuses to replace a folder that nobody would mean to lose.
func (o *Output) checkNotPrecious() error {
	if !o.options.Replace || !o.options.IsDir {
		return nil
	}
	if repo, err := os.Stat(o.options.Repo); err == nil && holds(repo, o.target) {
		return o.notReplaced("it is the node's repo, or lies in it")
	}
	target, err := os.Stat(o.target)
	if err != nil || !target.IsDir() {
		return nil
	}
	is := func(path string) bool {
		info, err := os.Stat(path)
		return err == nil && os.SameFile(info, target)
	}
	held := func(path string) bool { return holds(target, path) }
	home, _ := os.UserHomeDir()
	switch parent := filepath.Dir(o.target); {
	case parent == o.target || slices.ContainsFunc(systemFolders, held):
		return o.notReplaced("it is a folder of the system")
	case held(home) || parent == "/home" || parent == "/Users":
		return o.notReplaced("it is a home folder, or holds one")
	case home != "" && slices.ContainsFunc(personalFolders, func(name string) bool { return is(filepath.Join(home, name)) }):
		return o.notReplaced("it is one of a home folder's own")
	case held(o.options.Repo):
		return o.notReplaced("it holds the node's repo")
	case held(cmp.Or(o.options.WorkDir, ".")):
		return o.notReplaced("it is the working folder, or holds it")
	}
	return nil
}

// holds reports whether path is dir or lies beneath it, by whatever names.
func holds(dir fs.FileInfo, path string) bool {
	if path == "" {
		return false
	}
	path, _ = filepath.Abs(path)
	for ; ; path = filepath.Dir(path) {
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			path = resolved
		}
		if info, err := os.Stat(path); err == nil && os.SameFile(info, dir) {
			return true
		}
		if filepath.Dir(path) == path {
			return false
		}
	}
}

// checkRemovable fails unless all that the destination holds can be removed, and none of it
// shows that the wrong folder was named.
func (o *Output) checkRemovable() error {
	return filepath.WalkDir(o.target, func(path string, d fs.DirEntry, err error) error {
		name, _ := filepath.Rel(o.target, path)
		switch {
		case isFixture(name) && d.IsDir():
			return fs.SkipDir
		case err != nil:
			return refuse("cannot replace %s: %v", o.final, err)
		case d.Name() == ".git" || d.Name() == ".ssh":
			return o.notReplaced("it holds " + name)
		case d.Name() == "identity.key" && isDir(filepath.Join(filepath.Dir(path), "store")):
			return o.notReplaced("it holds a node's repo")
		case path != o.target && disk.IsMount(path):
			return o.notReplaced("something is mounted at " + path)
		case !d.IsDir():
			return nil
		}
		if err := disk.CheckWritable(path); err != nil {
			return refusal{text: cannotWrite(path, err).Error()}
		}
		return nil
	})
}
