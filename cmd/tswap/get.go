package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/node"
)

// resumes is the afterInterrupt text of a command that can be resumed.
const resumes = "; the same command goes on from here"

const replaceUsage = "make the folder exactly REF, in one step: remove all else from it"

func (a *app) get() *cobra.Command {
	var (
		o     node.GetOptions
		quiet bool
	)
	cmd := &cobra.Command{
		Use:   "get REF",
		Short: "Fetch a model, or any file or folder",
		Long: `Fetch a file or folder, verifying every block. The output gets its name only once
it is whole and on disk, and the node then serves it from there. After an
interruption, the same command goes on from where it stopped.

Files that are already right are kept, and one that differs is an error. --force
overwrites those and leaves all others. --replace makes the folder exactly REF, in
one step, which is how to go from one version of a model to the next.

REF is CID[/path], /ipfs/…, ipfs://… or a gateway URL.`,
		Example: `  tswap get CID --from ADDR -o ./model
  tswap get CID --tensor 'model.layers.1[0-3].*' -o part.safetensors
  tswap get CID --include '*.json'
  tswap get CID --exclude '*.bin'
  tswap get NEW --base OLD -o ./model --replace`,
		Args:        takes("REF"),
		Annotations: map[string]string{afterInterrupt: resumes},
	}
	flags := cmd.Flags()
	flags.StringVarP(&o.Output, "output", "o", "", "the `PATH` to write (default: REF's last name, or its CID)")
	flags.StringArrayVar(&o.Tensors, "tensor", nil, "fetch only the tensors that match `GLOB`, into one safetensors file; may be repeated")
	flags.StringArrayVar(&o.Include, "include", nil, "fetch only the files that match `GLOB`; may be repeated")
	flags.StringArrayVar(&o.Exclude, "exclude", nil, "leave out the files that match `GLOB`; may be repeated")
	flags.StringVar(&o.Base, "base", "", "the `REF` of an earlier version that this node holds: fetch only the differences")
	flags.BoolVar(&o.Keep, "keep", false, "also store the content in the repo, and pin it")
	flags.BoolVarP(&o.Force, "force", "f", false, "overwrite existing files")
	flags.BoolVar(&o.Replace, "replace", false, replaceUsage)
	flags.BoolVarP(&quiet, "quiet", "q", false, "show no progress and no summary")
	fetching := a.fetchFlags(cmd)
	showFirst(cmd, "from", "output", "tensor", "include", "base", "network")
	showAfter(cmd, "Output:", "exclude", "keep", "force", "replace", "quiet")

	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if o.Output == "-" {
			return usage("get writes files; `tswap cat` writes to stdout")
		}
		if err := checkOutput(o.Output); err != nil {
			return err
		}
		// The working folder is needed only if the output's path is relative.
		o.Dir, err = absolute(".")
		if err != nil && !filepath.IsAbs(o.Output) {
			return err
		}
		return a.call(cmd, online, func(ctx context.Context, c *control.Client) error {
			o.FetchOptions = fetching()
			got, err := withProgress(a, quiet, true, func(show func(node.Progress)) (node.Got, error) {
				return withUmask(a, &o.Umask, func() (node.Got, error) {
					return control.Get.Call(ctx, c, control.GetRequest{Ref: args[0], GetOptions: o}, show)
				})
			})
			if err != nil {
				return adviseIfExists(err, replaceAdvice)
			}
			a.warn(got.Warnings)
			if len(got.LeftBehind) > 0 {
				a.note("--replace removes all that is no part of the download")
			}
			return a.print(got, func() error {
				if quiet {
					return nil
				}
				what := count(got.Files, "file")
				if len(o.Tensors) > 0 {
					what = count(got.Tensors, "tensor")
				}
				return a.line("saved %s: %s, %s", relative(got.Path), what, summary(got.Transfer))
			})
		})
	}
	return cmd
}

// summary says how much came, how fast and from where.
func summary(t node.Transfer) string {
	text := fmt.Sprintf("%s in %s (%s)", size(t.Bytes), duration(t.Seconds), rate(float64(t.Bytes)/t.Seconds))
	if len(t.Peers) == 0 {
		return text + ", all of it already here"
	}
	text += " from " + count(len(t.Peers), "peer")
	if t.WireBytes < t.Bytes/100*95 {
		text += ", " + size(t.WireBytes) + " on the wire"
	}
	return text
}

// absolute returns a path in the form that a daemon needs: absolute, since its working
// folder is another, and UTF-8, since it travels as JSON.
func absolute(path string) (string, error) {
	abs, err := filepath.Abs(path)
	if err == nil && !utf8.ValidString(abs) {
		return "", fmt.Errorf("the path %q is not UTF-8", abs)
	}
	return abs, err
}

// relative shortens a path that lies under the current folder.
func relative(path string) string {
	if dir, err := os.Getwd(); err == nil {
		if rel, err := filepath.Rel(dir, path); err == nil && filepath.IsLocal(rel) {
			return rel
		}
	}
	return path
}
