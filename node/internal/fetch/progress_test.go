package fetch

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestProgressSlowsToOnceASecondAndEndsWithAReport(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var at []time.Duration
		began := time.Now()
		stop := Report(func(Progress) { at = append(at, time.Since(began)) }, func() Progress { return Progress{} })
		time.Sleep(time.Minute)
		stop()
		last := len(at) - 1
		if at[9] != time.Second || at[last-1]-at[last-2] != time.Second || at[last] != time.Minute {
			t.Errorf("reports at %v", at)
		}
	})
}
