package node

import (
	"slices"

	"github.com/tensorswap/tswap/internal/address"
)

// sources returns from, with the gateway whose URL ref is. A node that keeps strangers out
// asks only the gateways that were named as peers.
func (n *Node) sources(ref string, from []string) []string {
	gateway, ok := address.Gateway(ref)
	if !ok || n.cfg.Offline || n.net.Host.Closed() {
		return from
	}
	return append(slices.Clip(from), gateway)
}
