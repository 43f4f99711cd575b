package model

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/tensorswap/tswap/internal/content/shards"
)

const (
	// distributedIndex says which tensor lies where in the .distcp files beside it.
	distributedIndex = ".metadata"
	// maxIndex is the most that is read of an index. That of a model with 100,000 tensors has 10 MB.
	maxIndex = 64 << 20
)

var (
	// indexName matches model.safetensors.index.json and its variants, such as ….index.fp16.json.
	indexName = regexp.MustCompile(`\.(safetensors|bin|pt|pth|h5|msgpack)\.index(\.\w+)?\.json$`)
	// distributedShard finds the names of data files in the pickle of a distributedIndex.
	distributedShard = regexp.MustCompile(`__\d+_\d+\.distcp`)
)

// isDistributed reports whether members are those of a torch.distributed.checkpoint folder.
func isDistributed(members []fs.DirEntry) bool {
	return slices.ContainsFunc(members, func(m fs.DirEntry) bool { return shards.Distributed(m.Name()) })
}

// checkCheckpoints warns of checkpoints that will not load from the listed files.
func (l *listing) checkCheckpoints() {
	if !l.root.info.IsDir() {
		return
	}
	listed := make(map[string]bool, len(l.files))
	for _, f := range l.files {
		listed[f.displayPath] = true
	}
	var missing []string
	for _, f := range l.files {
		missing = append(missing, f.missingShards(listed)...)
	}
	if len(missing) == 0 {
		missing = shards.Gaps(slices.Collect(maps.Keys(listed)))
	}
	l.warnings = slices.Concat(l.warnings, missing, l.missingIndexes(), l.hiddenIndexes())
}

// missingShards returns a warning if e is an index that names a file that is not listed.
func (e *entry) missingShards(listed map[string]bool) []string {
	names, err := e.shardNames()
	if err != nil {
		return []string{fmt.Sprintf("%q cannot be read as an index, so its shards are not checked: %.200q", e.displayPath, err)}
	}
	missing := make(map[string]bool)
	for _, name := range names {
		if !listed[path.Join(path.Dir(e.displayPath), name)] {
			missing[name] = true
		}
	}
	if len(missing) == 0 {
		return nil
	}
	text := fmt.Sprintf("%q names the shard %.200q, which is missing", e.displayPath, slices.Min(slices.Collect(maps.Keys(missing))))
	if len(missing) > 1 {
		text += fmt.Sprintf(", and %d more", len(missing)-1)
	}
	return []string{text + "; the model will not load"}
}

// shardNames returns the files that e names, if it is an index.
func (e *entry) shardNames() ([]string, error) {
	switch {
	case strings.HasSuffix(e.name, distributedIndex):
		return distributedShard.FindAllString(string(e.readIndex()), maxEntries), nil
	case indexName.MatchString(e.name):
		var index struct {
			WeightMap map[string]string `json:"weight_map"`
		}
		err := json.Unmarshal(bytes.TrimPrefix(e.readIndex(), []byte("\ufeff")), &index)
		return slices.Collect(maps.Values(index.WeightMap)), err
	}
	return nil, nil
}

// readIndex ignores errors: hashing the file meets them again, and reports them.
func (e *entry) readIndex() []byte {
	f, err := os.OpenFile(e.path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil
	}
	defer func() { _ = f.Close() }() // only read
	text, _ := io.ReadAll(io.NewSectionReader(f, 0, min(e.info.Size(), maxIndex)))
	return text
}

// missingIndexes warns of each folder with .distcp files whose index is not listed. Ranks
// that save on their own write one each, as in __0.metadata.
func (l *listing) missingIndexes() (warnings []string) {
	settled := make(map[string]bool)
	for _, f := range l.files {
		if strings.HasSuffix(f.name, distributedIndex) {
			settled[path.Dir(f.displayPath)] = true
		}
	}
	for _, f := range l.files {
		if folder := path.Dir(f.displayPath); shards.Distributed(f.name) && !settled[folder] {
			settled[folder] = true
			warnings = append(warnings, fmt.Sprintf("%q is added without the %s that belongs beside it; the checkpoint will not load", f.displayPath, distributedIndex))
		}
	}
	return warnings
}

// hiddenIndexes warns if a hidden file that Zarr or TorchSnapshot needs was left out.
func (l *listing) hiddenIndexes() []string {
	for _, name := range l.hidden {
		switch path.Base(name) {
		case ".zarray", ".zgroup", ".snapshot_metadata":
			return []string{fmt.Sprintf("%q is hidden, and so left out; the checkpoint will not load unless hidden files are added", name)}
		}
	}
	return nil
}
