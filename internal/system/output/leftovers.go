package output

import (
	"fmt"
	"io/fs"
	"path"
	"path/filepath"
	"slices"
	"strings"
)

// maxSurveyed bounds the search for other weights, since a destination may be any folder.
const maxSurveyed = 100_000

// isWeights judges by name whether a loader might take a file for a model's weights, or
// for the list of their shards.
func isWeights(name string) bool {
	name = strings.TrimSuffix(strings.ToLower(name), ".index.json")
	switch path.Ext(name) {
	case ".safetensors", ".bin", ".pt", ".pth", ".ckpt", ".distcp", ".gguf", ".ggml", ".onnx", ".onnx_data",
		".h5", ".keras", ".msgpack", ".npz", ".npy", ".tflite", ".pb", ".pdparams":
		return true
	}
	return false
}

// Spare says that the content has a file at path which was not selected. A file of that name
// and size at the destination then does not count as left behind.
func (o *Output) Spare(path string, size int64) {
	if o.old == nil || !isWeights(path) {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.spared[path] = size
}

// checkLeftovers finds the weights that a merge would leave. Unless it may overwrite, a whole
// folder goes neither among unrelated files nor beside other weights, which a loader might
// prefer to its own.
func (o *Output) checkLeftovers() error {
	weights, others := o.survey()
	o.report.LeftBehind = weights
	if !o.options.Force && !o.options.Partial {
		if len(weights) > 0 {
			return refusal{fmt.Sprintf("%s already exists, with other weights in it (%s)", o.final, some(weights)), true}
		}
		if others && len(o.kept) == 0 {
			return existsError(o.final)
		}
	}
	if len(weights) > 0 {
		o.warn("%s still holds weights that are no part of this download, and a loader may prefer them: %s", o.final, some(weights))
	}
	return nil
}

// survey lists the weights at the destination that are not the content's, and reports
// whether anything is there that the output lacks.
func (o *Output) survey() (weights []string, others bool) {
	seen := 0
	_ = filepath.WalkDir(o.target, func(full string, d fs.DirEntry, err error) error {
		name, _ := filepath.Rel(o.target, full)
		name = filepath.ToSlash(name)
		if err != nil || name == "." || o.met[name] != nil {
			return nil // a folder that cannot be read holds nothing that a loader can
		}
		seen++
		if seen > maxSurveyed {
			return fs.SkipAll
		}
		others = others || !isFixture(name)
		if d.IsDir() && (isFixture(name) || strings.HasPrefix(d.Name(), ".")) {
			return fs.SkipDir
		}
		if !d.IsDir() && isWeights(name) && !o.isSpared(name, d) {
			weights = append(weights, name)
		}
		return nil
	})
	slices.Sort(weights)
	return weights, others
}

func (o *Output) isSpared(name string, d fs.DirEntry) bool {
	size, listed := o.spared[name]
	info, err := d.Info()
	return listed && err == nil && (info.Size() == size || !info.Mode().IsRegular())
}

// isFixture reports whether a name at the top of a destination belongs to a download or to
// the file system, and not to the user.
func isFixture(name string) bool { return strings.HasPrefix(name, prefix) || name == "lost+found" }

func some(names []string) string {
	const shown = 5
	text := fmt.Sprintf("%q", names[0])
	for _, name := range names[1:min(len(names), shown)] {
		text += fmt.Sprintf(", %q", name)
	}
	if len(names) > shown {
		text += fmt.Sprintf(" and %d more", len(names)-shown)
	}
	return text
}
