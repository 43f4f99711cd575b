// Command release builds tswap's archives. Run it at the root of a checkout:
//
//	go run ./packaging/release 1.2.3
package main

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
)

const allPlatforms = "linux/amd64,linux/arm64,darwin/amd64,darwin/arm64,windows/amd64,windows/arm64"

var versionPattern = regexp.MustCompile(`^\d+\.\d+\.\d+(-[0-9A-Za-z.]+)?$`)

func main() {
	out := flag.String("o", "dist", "the `folder` to write to")
	platforms := flag.String("platforms", allPlatforms, "comma-separated `OS/ARCH` pairs")
	flag.Parse()
	version := strings.TrimPrefix(flag.Arg(0), "v")
	if flag.NArg() != 1 || !versionPattern.MatchString(version) {
		fmt.Fprintln(os.Stderr, "usage: go run ./packaging/release [-o FOLDER] [-platforms OS/ARCH,…] VERSION")
		os.Exit(2)
	}
	if err := release(version, *out, strings.Split(*platforms, ",")); err != nil {
		fmt.Fprintln(os.Stderr, "release:", err)
		os.Exit(1)
	}
}

func release(version, out string, platforms []string) error {
	stage, err := os.MkdirTemp("", "tswap-release-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(stage)
	content := filepath.Join(stage, "content")
	if err := errors.Join(os.MkdirAll(out, 0o755), gather(content, filepath.Join(stage, "tswap.exe"), version)); err != nil {
		return err
	}
	var sums bytes.Buffer
	for _, platform := range platforms {
		system, arch, _ := strings.Cut(platform, "/")
		name, program, pack, suffix := fmt.Sprintf("tswap_%s_%s_%s", version, system, arch), "tswap", packTar, ".tar.gz"
		if system == "windows" {
			program, pack, suffix = "tswap.exe", packZip, ".zip"
		}
		folder := filepath.Join(stage, name, name)
		if err := errors.Join(os.CopyFS(folder, os.DirFS(content)), build(filepath.Join(folder, program), version, system, arch)); err != nil {
			return err
		}
		if err := copyNotices(filepath.Join(folder, "licenses"), "./cmd/tswap", system, arch); err != nil {
			return err
		}
		var archive bytes.Buffer
		if err := pack(&archive, os.DirFS(filepath.Dir(folder))); err != nil {
			return err
		}
		if err := os.WriteFile(filepath.Join(out, name+suffix), archive.Bytes(), 0o644); err != nil {
			return err
		}
		fmt.Fprintf(&sums, "%x  %s\n", sha256.Sum256(archive.Bytes()), name+suffix)
		fmt.Println(filepath.Join(out, name+suffix))
	}
	return os.WriteFile(filepath.Join(out, "SHA256SUMS"), sums.Bytes(), 0o644)
}

func build(path, version, system, arch string) error {
	cmd := exec.Command("go", "build", "-trimpath", "-o", path,
		"-ldflags", "-s -w -X github.com/tensorswap/tswap/internal/version.stamped="+version, "./cmd/tswap")
	cmd.Env, cmd.Stderr = buildEnv(system, arch), os.Stderr
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("build for %s/%s: %w", system, arch, err)
	}
	return nil
}

func buildEnv(system, arch string) []string {
	return append(os.Environ(), "CGO_ENABLED=0", "GOOS="+system, "GOARCH="+arch)
}

// gather puts in folder what every archive has beside the program. It builds native,
// which prints the completions.
func gather(folder, native, version string) error {
	err := errors.Join(os.CopyFS(filepath.Join(folder, "docs"), os.DirFS("docs")), os.Mkdir(filepath.Join(folder, "completions"), 0o755))
	if err != nil {
		return fmt.Errorf("run this at the root of a checkout: %w", err)
	}
	if err := build(native, version, runtime.GOOS, runtime.GOARCH); err != nil {
		return err
	}
	put := func(name string) func([]byte, error) error {
		return func(data []byte, err error) error {
			return errors.Join(err, os.WriteFile(filepath.Join(folder, name), data, 0o644))
		}
	}
	err = errors.Join(put("README.md")(os.ReadFile("README.md")), put("tswap.service")(os.ReadFile("packaging/tswap.service")))
	for shell, name := range map[string]string{"bash": "tswap.bash", "zsh": "_tswap", "fish": "tswap.fish", "powershell": "tswap.ps1"} {
		err = errors.Join(err, put("completions/"+name)(exec.Command(native, "completion", shell).Output()))
	}
	return err
}

func packTar(w io.Writer, files fs.FS) error {
	zipped := gzip.NewWriter(w)
	archive := tar.NewWriter(zipped)
	return errors.Join(archive.AddFS(files), archive.Close(), zipped.Close())
}

func packZip(w io.Writer, files fs.FS) error {
	archive := zip.NewWriter(w)
	return errors.Join(archive.AddFS(files), archive.Close())
}
