package tensorswap

import (
	"net"

	manet "github.com/multiformats/go-multiaddr/net"
)

// OnSubnet implements wire.LaneLink.
func (l *link) OnSubnet() bool {
	l.findSubnet.Do(func() {
		ip, err := manet.ToIP(l.stream.Conn().RemoteMultiaddr())
		l.onSubnet = err == nil && onLocalSubnet(ip)
	})
	return l.onSubnet
}

// onLocalSubnet looks only at networks that can broadcast: a VPN's subnet may span the world.
func onLocalSubnet(ip net.IP) bool {
	interfaces, _ := net.Interfaces()
	for _, i := range interfaces {
		if i.Flags&net.FlagBroadcast == 0 {
			continue
		}
		addrs, _ := i.Addrs()
		for _, a := range addrs {
			if subnet, ok := a.(*net.IPNet); ok && subnet.Contains(ip) {
				return true
			}
		}
	}
	return false
}
