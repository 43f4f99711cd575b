package main

import (
	"context"
	"fmt"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/cmd/tswap/internal/hub"
	"github.com/tensorswap/tswap/internal/system/repo"
	"github.com/tensorswap/tswap/node"
)

// urlScheme matches the start of a URL, such as s3://bucket/model.
var urlScheme = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9+.-]+://`)

func (a *app) add() *cobra.Command {
	var (
		o     node.AddOptions
		quiet bool
	)
	cmd := &cobra.Command{
		Use:   "add PATH",
		Short: "Import a file or folder, pin it and print its CID",
		Long: `Import a file or folder into the repo and pin it. Model files are recognised by
their content and cut at tensor boundaries. Symlinks are followed.

PATH may also be - for stdin, or a repo on the hub at HF_ENDPOINT: either
hf://ORG/MODEL[@REVISION] or the URL of the model's page.`,
		Example: `  tswap add ./model
  tswap add --in-place -q ./model              # no second copy; prints the CID alone
  tswap add --profile unixfs-v0-2015 ./model   # the CID that stock kubo gives
  tswap add hf://org/model                     # from a hub, once for the whole fleet`,
		Args: takes("PATH"),
		RunE: func(cmd *cobra.Command, args []string) error {
			add := func(path string, o node.AddOptions) error {
				return a.call(cmd, offline, func(ctx context.Context, c *control.Client) error {
					added, err := a.importPath(ctx, c, path, o, quiet)
					if err != nil {
						return err
					}
					return a.print(added, func() error {
						if quiet {
							return a.line("%s", added.CID)
						}
						return a.line("added %s %s (%s)", added.CID, args[0], contents(added))
					})
				})
			}
			if hub.IsName(args[0]) {
				return a.fromHub(cmd, args[0], o, quiet, add)
			}
			if isStream(args[0]) {
				return a.fromStream(cmd, args[0], o, add)
			}
			return add(args[0], o)
		},
	}
	importFlags(cmd, &o)
	flags := cmd.Flags()
	flags.BoolVar(&o.InPlace, "in-place", false, "leave the bytes in their files, and store only where they are")
	flags.BoolVarP(&quiet, "quiet", "q", false, "print the CID alone")
	flags.BoolVarP(&quiet, "quieter", "Q", false, "the same as -q")
	flags.BoolP("recursive", "r", false, "has no effect: folders need no flag")
	showAfter(cmd, "For scripts written for kubo:", "quieter", "recursive")
	return cmd
}

func importFlags(cmd *cobra.Command, o *node.AddOptions) {
	cmd.Flags().BoolVarP(&o.Hidden, "hidden", "H", false, "include files and folders whose names start with a dot")
	cmd.Flags().StringVar(&o.Name, "name", "", "a `NAME` for the pin")
	addSettings(cmd.Flags(), "profile")
}

func (a *app) importPath(ctx context.Context, c *control.Client, path string, o node.AddOptions, quiet bool) (node.Added, error) {
	if path == "" {
		return node.Added{}, usage("PATH is empty")
	}
	if isStream(path) || urlScheme.MatchString(path) {
		return node.Added{}, usage("%q is no file or folder here; only `tswap add` takes a stream, or a model on a hub", path)
	}
	abs, err := absolute(path)
	if err != nil {
		return node.Added{}, err
	}
	if err := a.checkExposure(ctx, c); err != nil {
		return node.Added{}, err
	}
	o.Profile = a.settings.Profile
	added, err := withProgress(a, quiet, false, func(show func(node.Progress)) (node.Added, error) {
		return control.Add.Call(ctx, c, control.AddRequest{Path: abs, AddOptions: o}, show)
	})
	a.reportImport(added)
	return added, err
}

// reportImport prints an import's warnings, and which hidden files it left out.
func (a *app) reportImport(added node.Added) {
	a.warn(added.Warnings)
	if n := len(added.Hidden); n > 0 {
		const shown = 3
		names := strings.Join(added.Hidden[:min(n, shown)], ", ")
		if n > shown {
			names += ", …"
		}
		a.note("left out %s (%s); --hidden includes them", count(n, "hidden file"), names)
	}
}

// contents describes what was added, as in "3 GiB, 2 files, 147 tensors".
func contents(added node.Added) string {
	text := fmt.Sprintf("%s, %s", size(added.Bytes), count(added.Files, "file"))
	if added.Tensors > 0 {
		text += ", " + count(added.Tensors, "tensor")
	}
	return text
}

// checkExposure runs before content is added to a node that serves anyone. It warns of
// that, once for each repo. It fails if the repo has a swarm key or an allow-list,
// which means that the daemon started before they were set.
func (a *app) checkExposure(ctx context.Context, c *control.Client) error {
	access, err := control.Access.Call(ctx, c, control.None{}, nil)
	if err != nil || !access.Exposed {
		return err
	}
	dir := repo.Dir(a.settings.Node.Repo)
	if key, err := dir.SwarmKey(); key != nil || err != nil || len(a.settings.Node.Allow) > 0 {
		return fmt.Errorf("a swarm key or an allow-list is set, but the daemon on %s started without it and would serve this to anyone; restart it", dir)
	}
	if dir.FirstPublicAdd() {
		a.note("note: this repo is on the public IPFS network. While it is served, what you add is announced, and anyone can fetch it.")
		a.note("note: to keep it private, use --network private, and keep strangers out with `tswap swarm-key create` or --allow ID.")
	}
	return nil
}
