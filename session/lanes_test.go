package session

import (
	"testing"
	"time"

	"github.com/tensorswap/tswap/internal/wire"
)

type subnetLink struct {
	wire.LaneLink
	onSubnet bool
}

func (l subnetLink) OnSubnet() bool { return l.onSubnet }

func TestAFleetUsesLanesOnlyToAFarSeederAndSharesThem(t *testing.T) {
	for name, c := range map[string]struct {
		fleet, leecher, onSubnet bool
		latency                  time.Duration
		want                     int
	}{
		"alone":            {latency: time.Millisecond, want: 1},
		"a near seeder":    {fleet: true, latency: time.Millisecond},
		"a busy neighbour": {fleet: true, onSubnet: true, latency: 100 * time.Millisecond},
		"a far seeder":     {fleet: true, latency: 100 * time.Millisecond, want: 8},
		"a far leecher":    {fleet: true, leecher: true, latency: 100 * time.Millisecond},
	} {
		s := &Session{members: make([]*member, 8), swarm: swarm{shuffled: c.fleet}}
		m := &member{s: s, r: &remote{window: window{minLatency: c.latency}}, leecher: c.leecher}
		if got := m.laneDivisor(subnetLink{onSubnet: c.onSubnet}); got != c.want {
			t.Errorf("%s: %d, want %d", name, got, c.want)
		}
	}
}
