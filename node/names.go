package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/path"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/address"
)

const (
	// nameKey is where the store keeps the last record of the node's own name.
	nameKey = "name"
	// A record is valid for nameLifetime, and others may cache it for nameTTL.
	nameLifetime = 48 * time.Hour
	nameTTL      = time.Minute
	// maxNameDepth is how many names may lead one to the next.
	maxNameDepth = 8

	defaultResolveTimeout = 30 * time.Second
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
// o.From are asked too.
func (n *Node) Resolve(ctx context.Context, ref string, o FetchOptions) (string, error) {
	resolved, err := n.resolveRef(ctx, ref, o)
	if err != nil {
		return "", err
	}
	return "/ipfs/" + resolved.String(), nil
}

// Publish points the node's name at ref. When it returns, that is durable, and
// whenever a node that is not transient runs on the repo it keeps the name alive.
func (n *Node) Publish(ctx context.Context, ref string, o FetchOptions) (Published, error) {
	target, err := n.resolveRef(ctx, ref, o)
	if err != nil {
		return Published{}, err
	}
	ctx, leave, err := n.enter(ctx)
	if err != nil {
		return Published{}, err
	}
	defer leave()
	_, unsendable := n.meet(o.From)
	if errors.Is(unsendable, ErrInvalid) {
		return Published{}, unsendable
	}
	p := Published{Name: address.Name{Key: n.host.ID()}.String(), Value: "/ipfs/" + target.String()}
	record, err := n.setName(p.Value)
	if err != nil {
		return Published{}, fmt.Errorf("publish %s: %w", target, err)
	}
	if held, _ := n.store.Has(ctx, target.Root); !held {
		p.Warnings = append(p.Warnings, "this node does not hold "+target.Root.String()+", so another must serve it")
	}
	sending, cancel := context.WithTimeout(ctx, cmp.Or(o.Timeout, defaultResolveTimeout))
	defer cancel()
	if unsendable != nil || !n.router.Publish(sending, record) {
		p.Warnings = append(p.Warnings, "no peer has taken the record yet; a daemon on this repo passes it on as soon as it has peers")
	}
	return p, context.Cause(ctx)
}

// setName signs and stores a record that supersedes every earlier one.
func (n *Node) setName(value string) (*ipns.Record, error) {
	target, err := path.NewPath(value)
	if err != nil {
		return nil, err
	}
	n.naming.Lock()
	defer n.naming.Unlock()
	// Counting from the clock keeps a key that has moved to a new repo ahead too.
	sequence := uint64(time.Now().Unix())
	if _, last, err := n.ownName(); err == nil {
		sequence = max(sequence, last+1)
	}
	record, err := n.signName(target, sequence)
	if err != nil {
		return nil, err
	}
	raw, err := ipns.MarshalRecord(record)
	if err == nil && len(raw) > ipns.MaxRecordSize {
		err = invalid("the path is too long for a name's record of %d bytes", ipns.MaxRecordSize)
	}
	if err != nil {
		return nil, err
	}
	return record, n.store.SetMeta(nameKey, raw)
}

func (n *Node) signName(value path.Path, sequence uint64) (*ipns.Record, error) {
	return ipns.NewRecord(n.host.Peerstore().PrivKey(n.host.ID()), value, sequence, time.Now().Add(nameLifetime), nameTTL)
}

// ownName returns what was last published, however long ago.
func (n *Node) ownName() (value path.Path, sequence uint64, err error) {
	raw, err := n.store.Meta(nameKey)
	if err != nil {
		return nil, 0, err
	}
	record, err := ipns.UnmarshalRecord(raw)
	if err != nil {
		return nil, 0, err
	}
	if sequence, err = record.Sequence(); err == nil {
		value, err = record.Value()
	}
	return value, sequence, err
}

// renewName returns the node's record with a new lifetime, or nil if it has none.
func (n *Node) renewName() (record *ipns.Record) {
	value, sequence, err := n.ownName()
	if err == nil {
		record, err = n.signName(value, sequence)
	}
	if err != nil && !errors.Is(err, blockstore.ErrNotFound) {
		n.cfg.Log.Warn("could not renew the node's name; publish it again", "err", err)
	}
	return record
}

// resolveRef reads a ref in any of its forms, and follows names to a CID. Of o it
// heeds From and Timeout. A ref that does not parse is ErrInvalid.
func (n *Node) resolveRef(ctx context.Context, text string, o FetchOptions) (address.Ref, error) {
	name, isName, err := address.ParseName(text)
	if err != nil {
		return address.Ref{}, invalid("%v", err)
	}
	if !isName {
		ref, err := address.ParseRef(text)
		if err != nil {
			return address.Ref{}, invalid("%v", err)
		}
		return ref, nil
	}
	ctx, leave, err := n.enter(ctx)
	if err != nil {
		return address.Ref{}, err
	}
	defer leave()
	ref, err := n.follow(ctx, name, o)
	if err != nil {
		return address.Ref{}, fmt.Errorf("resolve %s: %w", name, cmp.Or(context.Cause(ctx), err))
	}
	return ref, nil
}

func (n *Node) follow(ctx context.Context, name address.Name, o FetchOptions) (address.Ref, error) {
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(o.Timeout, defaultResolveTimeout))
	defer cancel()
	var below []string
	for range maxNameDepth {
		below = slices.Concat(name.Path, below)
		lookUp := n.lookUpKey
		if name.Domain != "" {
			lookUp = n.lookUpDomain
		}
		value, err := lookUp(ctx, name, o)
		if err != nil {
			return address.Ref{}, err
		}
		var isName bool
		if name, isName, err = address.ParseName(value.String()); err != nil {
			return address.Ref{}, err
		}
		if !isName {
			ref, err := address.ParseRef(value.String())
			ref.Path = slices.Concat(ref.Path, below)
			return ref, err
		}
	}
	return address.Ref{}, fmt.Errorf("it leads through more than %d names", maxNameDepth)
}

// noRecordError is a name that nobody answered for.
type noRecordError string

const errNoLookUp = noRecordError("looking a name up needs the network; start a daemon, or give the CID")

func (e noRecordError) Error() string      { return string(e) }
func (noRecordError) Is(target error) bool { return target == ErrUnavailable }

func (n *Node) lookUpKey(ctx context.Context, name address.Name, o FetchOptions) (path.Path, error) {
	if name.Key == n.host.ID() {
		if value, _, err := n.ownName(); err == nil {
			return value, nil
		}
	}
	gateways, err := n.meet(o.From)
	if err != nil {
		return nil, err
	}
	key := ipns.NameFromPeer(name.Key)
	var more []func(context.Context) ([]byte, error)
	for _, url := range gateways {
		more = append(more, func(ctx context.Context) ([]byte, error) { return n.gateways.Record(ctx, url, key) })
	}
	record := n.router.Record(ctx, key, more...)
	if record == nil {
		return nil, noRecordError("found no valid record; name its publisher, or a gateway, with --from")
	}
	return record.Value()
}

// meet has routing dial the peers in from. It returns the gateways among those
// and the named peers.
func (n *Node) meet(from []string) (gateways []string, err error) {
	sources, err := address.Peers(slices.Concat(from, n.cfg.Peers))
	switch {
	case err != nil:
		return nil, invalid("%v", err)
	case n.cfg.Offline:
		return nil, errNoLookUp
	}
	hosts, gateways := splitSources(slices.DeleteFunc(sources, func(p peer.AddrInfo) bool { return !n.host.Allows(p.ID) }))
	n.router.Meet(hosts)
	return gateways, nil
}

func (n *Node) lookUpDomain(ctx context.Context, name address.Name, _ FetchOptions) (path.Path, error) {
	resolver := net.DefaultResolver
	switch server := n.cfg.DNSServer; {
	case n.cfg.Offline:
		return nil, errNoLookUp
	case server != "":
		resolver = &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, server)
		}}
	case n.cfg.Network == Private:
		return nil, errors.New("a private node asks no DNS server but the one in the setting dns_server")
	}
	asked, err := path.NewPath(name.String())
	if err != nil {
		return nil, err
	}
	result, err := namesys.NewDNSResolver(resolver.LookupTXT).Resolve(ctx, asked, namesys.ResolveWithDepth(1))
	switch {
	case errors.Is(err, namesys.ErrMissingDNSLinkRecord):
		return nil, noRecordError("_dnslink." + name.Domain + " has no TXT record like dnslink=/ipfs/CID")
	case err != nil && !errors.Is(err, namesys.ErrResolveRecursion): // the caller follows that
		return nil, err
	}
	return result.Path, nil
}
