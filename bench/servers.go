package main

import (
	"context"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
)

// fileServerCommand is the role of a plain Go file server.
const fileServerCommand = "file-server"

// runFileServer serves one file on loopback until ctx ends: `PATH [CERTIFICATE]`.
// Given a second path it uses TLS, and writes its certificate there. It also answers
// the two listings that a hub's client asks for.
func runFileServer(ctx context.Context, args []string, stdout io.Writer) error {
	if len(args) == 0 {
		return errors.New("want file-server PATH [CERTIFICATE]")
	}
	info, err := os.Stat(args[0])
	if err != nil {
		return err
	}
	commit, name := strings.Repeat("0", 40), filepath.Base(args[0])
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Repo-Commit", commit)
		switch {
		case strings.Contains(r.URL.Path, "/tree/"):
			fmt.Fprintf(w, `[{"type": "file", "path": %q, "size": %d, "oid": %q}]`, name, info.Size(), commit)
		case strings.HasPrefix(r.URL.Path, "/api/"):
			fmt.Fprintf(w, `{"id": "plain/model", "sha": %q, "siblings": [{"rfilename": %q}]}`, commit, name)
		default:
			w.Header().Set("ETag", `"`+commit+`"`)
			http.ServeFile(w, r, args[0])
		}
	}))
	defer server.Close()
	if len(args) == 1 {
		server.Start()
	} else {
		server.StartTLS()
		if err := os.WriteFile(args[1], pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600); err != nil {
			return err
		}
	}
	fmt.Fprintln(stdout, server.URL)
	<-ctx.Done()
	return nil
}
