package daemon

import (
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"

	"github.com/tensorswap/tswap/cmd/tswap/internal/gateway"
	"github.com/tensorswap/tswap/cmd/tswap/internal/mirror"
	"github.com/tensorswap/tswap/cmd/tswap/internal/status"
	"github.com/tensorswap/tswap/cmd/tswap/internal/web"
	"github.com/tensorswap/tswap/node"
)

// newSite joins the status page, the mirror and the gateway into one handler, under
// one policy. Its background work stops when ctx ends.
func newSite(ctx context.Context, n *node.Node, policy web.Policy, statusKey string) (http.Handler, error) {
	ipfs, err := gateway.New(n, policy)
	if err != nil {
		return nil, err
	}
	models := mirror.New(n, policy)
	mux := http.NewServeMux()
	status.Register(ctx, mux, n, statusKey)
	mux.Handle(mirror.APIPrefix, web.Sandboxed(models.API()))
	mux.Handle("/", web.Sandboxed(models.Files(ipfs)))
	return policy.Guard(mux), nil
}

func sitePolicy(o Options) web.Policy {
	loopback := web.IsLoopback(o.HTTP)
	heldOnly := !loopback
	if o.HeldOnly != nil {
		heldOnly = *o.HeldOnly
	}
	return web.Policy{Loopback: loopback, HeldOnly: heldOnly, Timeout: o.Timeout}
}

// statusKey derives the status page's key from the control API's token. It is a hash,
// so the page's link does not give the token away.
func statusKey(apiToken string) string {
	return fmt.Sprintf("%.16x", sha256.Sum256([]byte("status page "+apiToken)))
}
