// Package version says which build of tswap this is.
package version

import (
	"runtime/debug"
	"strings"
)

const module = "github.com/tensorswap/tswap"

// stamped is set by the linker in a release build.
var stamped string

// String returns the stamped version, or else what the Go tool recorded.
func String() string {
	if stamped != "" {
		return stamped
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, m := range append(info.Deps, &info.Main) {
			if m.Path == module && strings.HasPrefix(m.Version, "v") {
				return m.Version[1:]
			}
		}
	}
	return "0.1.0-dev"
}
