//go:build !amd64 || purego

package digest

const paired = false

func compressPair(_, _ *state, _, _ *byte, _ int) { panic("digest: no paired hashing here") }
