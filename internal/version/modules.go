package version

import "runtime/debug"

// OfModule returns the version of a dependency that this program was built with. A program
// that imports tswap may have a later one than tswap's go.mod names. It is "(devel)" for a
// replacement by a folder, and empty if the build recorded none, as some build systems do not.
func OfModule(path string) string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return ""
	}
	for _, dep := range info.Deps {
		switch {
		case dep.Path != path:
		case dep.Replace != nil:
			return dep.Replace.Version
		default:
			return dep.Version
		}
	}
	return ""
}
