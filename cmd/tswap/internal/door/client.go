package door

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/endpoint"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
	"github.com/tensorswap/tswap/cmd/tswap/internal/errkind"
	"github.com/tensorswap/tswap/model"
)

// Push sends a file or folder through the door at url. When it returns, the node
// there has pinned it durably, under the CID that node.Add would give.
func Push(ctx context.Context, path, url string, o transfer.PushOptions) (transfer.Pushed, error) {
	p, to, err := parseURL(url, o.Token)
	if err != nil {
		return transfer.Pushed{}, err
	}
	if o.Profile, err = model.ParseProfile(string(o.Profile)); err != nil {
		return transfer.Pushed{}, errkind.Invalid("%v", err)
	}
	if _, err := os.Stat(path); err != nil {
		return transfer.Pushed{}, err
	}
	o.Progress = transfer.Throttle(o.Progress)
	started := time.Now()
	pushed, err := p.push(ctx, to, path, o)
	if err != nil {
		return transfer.Pushed{}, fmt.Errorf("push %s to %s: %w", path, to.Address, err)
	}
	pushed.Seconds = time.Since(started).Seconds()
	return pushed, nil
}

// nodeGrace is added to a pull's timeout. The node may itself wait 30 s for a peer,
// and its reason for giving up says more than the client's timeout would.
const nodeGrace = 5 * time.Second

// Pull writes what node.Get would, through the door at url.
func Pull(ctx context.Context, url, ref string, o transfer.PullOptions) (transfer.Pulled, error) {
	p, from, err := parseURL(url, o.Token)
	if err != nil {
		return transfer.Pulled{}, err
	}
	if p.pull == nil {
		return transfer.Pulled{}, errkind.Invalid("a %s door only takes pushes", p.name)
	}
	o.Timeout += nodeGrace
	started := time.Now()
	pulled, err := transfer.Pull(ctx, p.pull, from, ref, o)
	if err != nil {
		return transfer.Pulled{}, fmt.Errorf("pull from %s: %w", from.Address, err)
	}
	pulled.Seconds = time.Since(started).Seconds()
	return pulled, nil
}

// parseURL reads a door's URL, and finds its protocol.
func parseURL(url, secret string) (p protocol, remote endpoint.Remote, err error) {
	remote, err = endpoint.ParseRemote(url, secret, func(scheme string) (err error) {
		p, err = findProtocol(scheme)
		return err
	})
	return p, remote, err
}
