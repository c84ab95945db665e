// Package version says which build of KubeCoda this is.
package version

import "runtime/debug"

// release is set by `make dist`.
var release string

// String returns the release, or else the module's version as Go recorded it, or "dev".
func String() string {
	if release != "" {
		return release
	}
	if build, ok := debug.ReadBuildInfo(); ok && build.Main.Version != "" && build.Main.Version != "(devel)" {
		return build.Main.Version
	}
	return "dev"
}
