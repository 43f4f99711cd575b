package main

import (
	"context"
	"path/filepath"
	"strings"
	"time"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/node"
)

const (
	// publicAddrWait is how long after its start a node may take to find a relay or
	// map a port. After that, share prints its local addresses.
	publicAddrWait = 5 * time.Second
	publicAddrPoll = 100 * time.Millisecond
)

func (a *app) share() *cobra.Command {
	o := node.AddOptions{InPlace: true, Share: true}
	cmd := &cobra.Command{
		Use:   "share PATH",
		Short: "Serve a file or folder, and print the line that fetches it",
		Long: `Add a file or folder in place, without a copy, and print the one line to paste on
another machine. It serves until Ctrl-C; if a daemon is running, that serves instead.`,
		Example: `  tswap share ./model
  tswap share --network private ./model`,
		Args: takes("PATH"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.serve(cmd, func(ctx context.Context, c *control.Client, own bool) error {
				started := time.Now()
				added, err := a.importPath(ctx, c, args[0], o, false)
				if err != nil {
					return err
				}
				id, err := a.awaitPublicAddr(ctx, c, own, started)
				if err != nil {
					return err
				}
				if id.ShareCaveat != "" {
					a.note("note: %s", id.ShareCaveat)
				}
				by := "through the running daemon"
				if own {
					by = "until Ctrl-C"
				}
				a.note("sharing %s (%s) %s. On the other machine, run:", args[0], contents(added), by)
				result := struct {
					node.Added
					Addrs   []string `json:"addrs"`
					Command string   `json:"command"`
				}{added, id.ShareAddrs, getLine(added.CID, args[0], id)}
				return a.print(result, func() error { return a.line("%s", result.Command) })
			})
		},
	}
	importFlags(cmd, &o)
	daemonFlags(cmd)
	showFirst(cmd, "network", "allow", "upload-limit", "hidden")
	showAfter(cmd, "Import:", "name", "profile")
	return cmd
}

// awaitPublicAddr returns the node's identity. If this command has just started the
// node, and it may yet get a public address, it first waits a little for one.
func (a *app) awaitPublicAddr(ctx context.Context, c *control.Client, own bool, started time.Time) (control.Identity, error) {
	for first := true; ; first = false {
		id, err := control.ID.Call(ctx, c, control.None{}, nil)
		if err != nil {
			return id, err
		}
		mayGetOne := (id.Network == node.Public || len(a.settings.Node.Relays) > 0) && !address.AllLoopback(id.ShareAddrs)
		if !own || !mayGetOne || address.AnyPublic(id.ShareAddrs) || time.Since(started) > publicAddrWait {
			return id, nil
		}
		if first {
			a.note("looking for an address that works beyond the local network")
		}
		time.Sleep(publicAddrPoll)
	}
}

// getLine returns the command that fetches what was shared from path.
func getLine(cid, path string, id control.Identity) string {
	words := []string{"tswap", "get", cid}
	for _, addr := range id.ShareAddrs {
		words = append(words, "--from", addr)
	}
	if id.Network == node.Private {
		words = append(words, "--network", "private")
	}
	if abs, err := filepath.Abs(path); err == nil {
		words = append(words, "-o", plainName(filepath.Base(abs)))
	}
	return strings.Join(words, " ")
}

// plainName returns a name that needs no quotes in any shell. The other machine's shell
// is unknown, and shells disagree on quoting.
func plainName(name string) string {
	plain := strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) || unicode.IsMark(r) || strings.ContainsRune("._-+", r) {
			return r
		}
		return '_'
	}, name)
	plain = strings.TrimLeft(plain, "-.")
	if plain == "" {
		return "model"
	}
	return plain
}
