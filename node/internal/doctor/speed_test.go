package doctor

import (
	"errors"
	"io/fs"
	"strings"
	"testing"
	"testing/fstest"
)

func TestASettingThatLimitsSpeedIsNamed(t *testing.T) {
	for name, c := range map[string]struct {
		set         map[string]string
		bbr         error
		connections int
		warnsOf     string
	}{
		"a tuned system":         {connections: 32},
		"one connection":         {connections: 1, warnsOf: "max_connections (1)"},
		"a small send buffer":    {set: map[string]string{"net/ipv4/tcp_wmem": "4096 16384 65536"}, connections: 32, warnsOf: "net.ipv4.tcp_wmem (64 KiB)"},
		"a small receive buffer": {set: map[string]string{"net/ipv4/tcp_rmem": "4096\t8192\t131072\n"}, connections: 32, warnsOf: "net.ipv4.tcp_rmem (128 KiB)"},
		"a small UDP buffer":     {set: map[string]string{"net/core/wmem_max": "212992"}, connections: 32, warnsOf: "net.core.wmem_max gives QUIC 208 KiB"},
		"BBR not allowed":        {bbr: fs.ErrPermission, connections: 32, warnsOf: "tcp_allowed_congestion_control"},
		"BBR not loaded":         {bbr: fs.ErrNotExist, connections: 32, warnsOf: "modprobe tcp_bbr"},
	} {
		sysctl := fstest.MapFS{
			"net/ipv4/tcp_wmem": {Data: []byte("4096 16384 4194304")}, "net/ipv4/tcp_rmem": {Data: []byte("4096 131072 6291456")},
			"net/core/rmem_max": {Data: []byte("7500000")}, "net/core/wmem_max": {Data: []byte("7500000")},
		}
		for path, text := range c.set {
			sysctl[path].Data = []byte(text)
		}
		checks := speedChecks(sysctl, c.bbr, c.connections, true)
		var warnings []string
		for _, check := range checks {
			if check.Status != checkOK {
				warnings = append(warnings, check.Detail)
			}
		}
		if len(checks) != 3 || len(warnings) != min(len(c.warnsOf), 1) || !strings.Contains(strings.Join(warnings, ""), c.warnsOf) {
			t.Errorf("%s: %v", name, checks)
		}
	}
}

func TestASystemWithoutThoseSettingsHasNoSpeedChecks(t *testing.T) {
	if checks := speedChecks(fstest.MapFS{}, errors.ErrUnsupported, 32, true); len(checks) > 0 {
		t.Error(checks)
	}
}
