package kv

import (
	"fmt"

	"github.com/tensorswap/tswap/internal/version"
)

// This package relies on what Badger does not promise: how it names its files, when it
// starts a new one, and how many bytes it adds to each value. With those it writes into
// the log that Badger has open, and removes logs. A mistake would destroy data, and there
// is no safe way to do without, so no other version of Badger is accepted.
//
// To move to another, compare its value.go, memtable.go and structs.go with this one's.
const (
	badgerModule = "github.com/dgraph-io/badger/v4"
	knownBadger  = "v4.9.6"
)

// CheckBadger fails if this program was built with a Badger that the package does not know.
func CheckBadger() error { return checkBadger(version.OfModule(badgerModule)) }

func checkBadger(linked string) error {
	if linked == "" || linked == knownBadger {
		return nil
	}
	return fmt.Errorf("this program was built with Badger %[1]s, and tswap's store is safe only with %[2]s; "+
		"add `replace %[3]s => %[3]s %[2]s` to its go.mod, or upgrade tswap", linked, knownBadger, badgerModule)
}
