// Package interop tests the tswap binary against other people's programs and a
// real model. It has only tests, behind a build tag because they need more than
// Go:
//
//	go test -tags interop -timeout 30m ./interop
//
// A test fails, and never skips, if its program is missing. .ci/run installs them.
package interop
