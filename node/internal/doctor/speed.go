package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

const (
	// Speeds are given for a round trip of 100 ms, which is about an ocean's.
	roundTripsPerSecond = 10
	// Below slowLongLink, in bytes a second, the TCP windows are worth a warning: 1 Gbit/s.
	slowLongLink = 125e6
	// Below smallUDPBuffer, QUIC loses packets whenever this process waits for a core.
	smallUDPBuffer = 2 << 20
)

// speedChecks reports the system settings that limit speed over a long link. sysctl is
// /proc/sys, and bbr is why BBR cannot be used, or nil. Only Linux has any of them.
func speedChecks(sysctl fs.FS, bbr error, connections int, usesQUIC bool) (checks []Check) {
	if c, ok := checkTCPWindows(sysctl, connections); ok {
		checks = append(checks, c)
	}
	if !errors.Is(bbr, errors.ErrUnsupported) {
		checks = append(checks, checkCongestion(bbr))
	}
	if c, ok := checkUDPBuffers(sysctl); ok && usesQUIC {
		checks = append(checks, c)
	}
	return checks
}

// smallest returns the setting whose last number is the least, and that number.
func smallest(sysctl fs.FS, names ...string) (name string, value uint64, ok bool) {
	for _, candidate := range names {
		text, _ := fs.ReadFile(sysctl, strings.ReplaceAll(candidate, ".", "/"))
		fields := strings.Fields(string(text))
		if len(fields) == 0 {
			continue
		}
		n, err := strconv.ParseUint(fields[len(fields)-1], 10, 32)
		if err == nil && (!ok || n < value) {
			name, value, ok = candidate, n, true
		}
	}
	return name, value, ok
}

func checkTCPWindows(sysctl fs.FS, connections int) (Check, bool) {
	name, window, ok := smallest(sysctl, "net.ipv4.tcp_wmem", "net.ipv4.tcp_rmem")
	one := window * roundTripsPerSecond
	all := one * uint64(connections)
	c := Check{"tcp-window", checkOK, fmt.Sprintf("over 100 ms, %s (%s) holds one connection to %s/s, and max_connections (%d) a peer to %s/s",
		name, humanize.IBytes(window), humanize.Bytes(one), connections, humanize.Bytes(all))}
	if all < slowLongLink {
		c.Status = checkWarn
		c.Detail += "; raise either"
	}
	return c, ok
}

func checkCongestion(bbr error) Check {
	const cost = "so sending over a lossy link is slower; "
	switch {
	case bbr == nil:
		return Check{"congestion", checkOK, "TCP uses BBR, unless a route locks another choice"}
	case errors.Is(bbr, fs.ErrPermission):
		return Check{"congestion", checkWarn, "this user may not use BBR, " + cost + "add bbr to net.ipv4.tcp_allowed_congestion_control"}
	case errors.Is(bbr, fs.ErrNotExist):
		return Check{"congestion", checkWarn, "the kernel has not loaded BBR, " + cost +
			"run `modprobe tcp_bbr`, and add bbr to net.ipv4.tcp_allowed_congestion_control"}
	}
	return Check{"congestion", checkWarn, fmt.Sprintf("BBR could not be tried: %v", bbr)}
}

func checkUDPBuffers(sysctl fs.FS) (Check, bool) {
	name, size, ok := smallest(sysctl, "net.core.rmem_max", "net.core.wmem_max")
	c := Check{"udp-buffer", checkOK, fmt.Sprintf("%s gives QUIC %s", name, humanize.IBytes(size))}
	if size < smallUDPBuffer {
		c.Status = checkWarn
		c.Detail += ", so it loses packets on a fast link; raise net.core.rmem_max and net.core.wmem_max to 7500000"
	}
	return c, ok
}
