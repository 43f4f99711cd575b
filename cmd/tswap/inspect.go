package main

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/node"
)

func (a *app) inspect() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "inspect REF",
		Short: "List a model's tensors, fetching only its headers",
		Long:  "List the tensors of a safetensors, GGUF, PyTorch, NumPy or ONNX file, or of all those in a folder.",
		Example: `  tswap inspect CID --from ADDR
  tswap inspect CID/model.gguf --json`,
		Args: takes("REF"),
	}
	fetching := a.fetchFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return a.call(cmd, online, func(ctx context.Context, c *control.Client) error {
			found, err := control.Inspect.Call(ctx, c, control.RefRequest{Ref: args[0], FetchOptions: fetching()}, nil)
			if err != nil {
				return err
			}
			a.warn(found.Warnings)
			return a.print(found, func() error { return a.printTensors(found) })
		})
	}
	return cmd
}

func (a *app) printTensors(found node.Inspection) error {
	heading := "NAME DTYPE SHAPE SIZE"
	several := len(found.Files) > 1
	if several {
		heading += " FILE"
	}
	var total int64
	err := table(a, heading, found.Tensors, func(t node.TensorInfo) []string {
		total += t.Size
		row := []string{t.Name, t.DType, strings.ReplaceAll(fmt.Sprint(t.Shape), " ", ", "), size(t.Size)}
		if several {
			row = append(row, t.File)
		}
		return row
	})
	a.noteMetadata(found)
	a.note("%s, %s, in %s", count(len(found.Tensors), "tensor"), size(total), count(len(found.Files), "file"))
	return err
}

// noteMetadata prints each key and value once, on stderr, so that stdout stays one table.
func (a *app) noteMetadata(found node.Inspection) {
	const longest = 200 // characters of a value
	files := make(map[string][]string)
	for _, file := range slices.Sorted(maps.Keys(found.Metadata)) {
		for key, value := range found.Metadata[file] {
			line := fmt.Sprintf("%s = %.*s", key, longest, value)
			if !strings.HasSuffix(line, value) {
				line += "… (--json has it whole)"
			}
			files[line] = append(files[line], file)
		}
	}
	for _, line := range slices.Sorted(maps.Keys(files)) {
		switch have := files[line]; len(have) {
		case len(found.Files):
			a.note("metadata: %s", line)
		case 1:
			a.note("metadata of %s: %s", have[0], line)
		default:
			a.note("metadata of %s: %s", count(len(have), "file"), line)
		}
	}
}
