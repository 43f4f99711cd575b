package node

import (
	"context"
)

// Published is what Publish did.
type Published struct {
	// Name is the node's /ipns/ name, and Value the /ipfs/ path that it now has.
	Name     string   `json:"name"`
	Value    string   `json:"value"`
	Warnings []string `json:"warnings,omitempty"`
}

// Resolve returns ref as /ipfs/CID[/path], having followed any IPNS names and
// DNSLinks. It fetches no block, and keeps no cache. The peers and gateways in
// o.From are asked too, and so is the gateway whose URL ref is.
func (n *Node) Resolve(ctx context.Context, ref string, o FetchOptions) (string, error) {
	o.From = n.sources(ref, o.From)
	resolved, err := n.names.Resolve(ctx, ref, o.lookup())
	if err != nil {
		return "", err
	}
	return "/ipfs/" + resolved.String(), nil
}

// Publish points the node's name at ref. When it returns, that is durable, and
// whenever a node that is not transient runs on the repo it keeps the name alive.
func (n *Node) Publish(ctx context.Context, ref string, o FetchOptions) (Published, error) {
	target, err := n.names.Resolve(ctx, ref, o.lookup())
	if err != nil {
		return Published{}, err
	}
	ctx, leave, err := n.calls.Enter(ctx)
	if err != nil {
		return Published{}, err
	}
	defer leave()
	published, err := n.names.Publish(ctx, target, o.lookup())
	return Published(published), err
}
