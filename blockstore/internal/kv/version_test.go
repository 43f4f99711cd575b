package kv

import (
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/rig"
)

func TestTheLinkedBadgerIsTheKnownOne(t *testing.T) {
	linked, _, err := rig.Module(t.Context(), badgerModule)
	must(t, err)
	if linked != knownBadger {
		t.Errorf("go.mod has Badger %q; read version.go before changing knownBadger from %s", linked, knownBadger)
	}
}

func TestAnotherBadgerIsRefusedWithTheWayOut(t *testing.T) {
	for _, linked := range []string{"v4.9.7", "v4.10.0", "(devel)"} {
		err := checkBadger(linked)
		if err == nil || !strings.Contains(err.Error(), linked) || !strings.Contains(err.Error(), "replace "+badgerModule) {
			t.Errorf("Badger %s: %v", linked, err)
		}
	}
}
