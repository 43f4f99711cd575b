//go:build interop

package interop

import (
	"fmt"
	"testing"
)

// Five repos each see four commands cut short ten times: 200 points.
func TestWhatWasAcknowledgedSurvivesTwoHundredKills(t *testing.T) {
	t.Parallel()
	for seed := range uint64(5) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			t.Logf("%d kills", must(newRig(t).Crash(seed, 10))(t))
		})
	}
}
