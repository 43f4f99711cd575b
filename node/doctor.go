package node

import (
	"context"

	"github.com/tensorswap/tswap/node/internal/doctor"
)

// Check is one finding of Doctor.
type Check struct {
	// Name says what was checked, in one word that is stable.
	Name string `json:"name"`
	// Status is "ok", "warn" or "fail".
	Status string `json:"status"`
	// Detail says what was found and, unless all is well, what to do.
	Detail string `json:"detail"`
}

// Doctor reports what works and what does not. It tries the configured peers and
// routers, which takes a few seconds if one is down.
func (n *Node) Doctor(ctx context.Context) ([]Check, error) {
	ctx, leave, err := n.calls.Enter(ctx)
	if err != nil {
		return nil, err
	}
	defer leave()
	checks, err := doctor.Examine(ctx, &doctor.Node{
		Net: n.net, Pins: n.pins, Repo: n.Repo(), Network: string(n.cfg.Network),
		WhySilent: n.whySilent(), AnnounceInterval: n.cfg.AnnounceInterval, StorageLimit: n.cfg.StorageLimit,
	})
	return convert(checks, func(c doctor.Check) Check { return Check(c) }), err
}
