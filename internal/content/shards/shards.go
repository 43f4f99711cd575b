// Package shards knows how the files of a sharded checkpoint are named.
package shards

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// Distributed reports whether a name is that of a data file of torch.distributed.checkpoint.
func Distributed(name string) bool { return strings.HasSuffix(name, ".distcp") }

// numbered matches names like model-00002-of-00004.safetensors.
var numbered = regexp.MustCompile(`^(.*-)(\d{5})-of-(\d{5})((?:\.\w+)?\.(?:safetensors|gguf|bin|pt|pth))$`)

// Gaps returns a printable line for each numbered series of which paths has only a part.
func Gaps(paths []string) (lines []string) {
	type series struct{ prefix, total, suffix string }
	held := make(map[series]map[int]bool)
	for _, path := range paths {
		m := numbered.FindStringSubmatch(path)
		if m == nil {
			continue
		}
		s := series{m[1], m[3], m[4]}
		if held[s] == nil {
			held[s] = make(map[int]bool)
		}
		number, _ := strconv.Atoi(m[2]) // five digits
		held[s][number] = true
	}
	for s, numbers := range held {
		total, _ := strconv.Atoi(s.total)
		// Most series count from 1, but some from 0.
		first := min(1, slices.Min(slices.Collect(maps.Keys(numbers))))
		if len(numbers) >= total {
			continue
		}
		for numbers[first] {
			first++
		}
		name := fmt.Sprintf("%s%05d-of-%s%s", s.prefix, first, s.total, s.suffix)
		lines = append(lines, fmt.Sprintf("the shard %q is missing: only %d of the %d are there", name, len(numbers), total))
	}
	slices.Sort(lines)
	return lines
}
