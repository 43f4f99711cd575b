package session

import (
	"testing"
	"time"
)

func TestAFleetUsesLanesOnlyToAFarSeederAndSharesThem(t *testing.T) {
	for name, c := range map[string]struct {
		fleet, leecher bool
		latency        time.Duration
		want           int
	}{
		"alone":         {latency: time.Millisecond, want: 1},
		"a near seeder": {fleet: true, latency: time.Millisecond},
		"a far seeder":  {fleet: true, latency: 100 * time.Millisecond, want: 8},
		"a far leecher": {fleet: true, leecher: true, latency: 100 * time.Millisecond},
	} {
		s := &Session{members: make([]*member, 8), swarm: swarm{shuffled: c.fleet}}
		m := &member{s: s, r: &remote{window: window{minLatency: c.latency}}, leecher: c.leecher}
		if got := m.laneDivisor(); got != c.want {
			t.Errorf("%s: %d, want %d", name, got, c.want)
		}
	}
}
