package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/path"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/node/internal/calls"
	"github.com/tensorswap/tswap/node/internal/failure"
	"github.com/tensorswap/tswap/node/internal/peering"
	"github.com/tensorswap/tswap/session"
)

const (
	// maxNameDepth is how many names may lead one to the next.
	maxNameDepth = 8

	defaultLookupTimeout = 30 * time.Second
)

// Names resolves refs, and publishes the node's own name. It is safe for concurrent use.
type Names struct {
	Calls *calls.Group
	Store *blockstore.Store
	Net   *peering.Network
	Pins  *Pins
	// DNSServer is as in node.Config.
	DNSServer string

	publishing sync.Mutex // held while the node's name changes
}

// Lookup says whom to ask about a name, beside the node's own peers, and for how long.
type Lookup struct {
	From    []string
	Timeout time.Duration
}

func (o Lookup) timeout() time.Duration { return cmp.Or(o.Timeout, defaultLookupTimeout) }

// noRecordError is a name that nobody answered for. It matches session.ErrUnavailable.
type noRecordError string

const errOffline = noRecordError("looking a name up needs the network; start a daemon, or give the CID")

func (e noRecordError) Error() string      { return string(e) }
func (noRecordError) Is(target error) bool { return target == session.ErrUnavailable }

// Resolve reads a ref in any of its forms, and follows names to a CID. The error for a
// ref that does not parse matches failure.ErrInvalid.
func (n *Names) Resolve(ctx context.Context, text string, o Lookup) (address.Ref, error) {
	name, isName, err := address.ParseName(text)
	if err != nil {
		return address.Ref{}, failure.Invalid("%v", err)
	}
	if !isName {
		ref, err := address.ParseRef(text)
		if err != nil {
			return address.Ref{}, failure.Invalid("%v", err)
		}
		return ref, nil
	}
	ctx, leave, err := n.Calls.Enter(ctx)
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

// ResolveOrPin is Resolve, except that text may also be a pin's name. It then returns the
// newest pin of that name, and how many pins have it.
func (n *Names) ResolveOrPin(ctx context.Context, text string) (_ address.Ref, pinsNamed int, _ error) {
	ref, refErr := n.Resolve(ctx, text, Lookup{})
	if !errors.Is(refErr, failure.ErrInvalid) {
		return ref, 0, refErr
	}
	pins, err := n.Pins.Named(text)
	if err != nil {
		return ref, 0, err
	}
	if len(pins) == 0 {
		return ref, 0, failure.Invalid("%v (and no pin has that name)", refErr)
	}
	return address.Ref{Root: pins[len(pins)-1].CID}, len(pins), nil
}

// follow looks up name, and each name that it leads to, until one leads to a CID.
func (n *Names) follow(ctx context.Context, name address.Name, o Lookup) (address.Ref, error) {
	ctx, cancel := context.WithTimeout(ctx, o.timeout())
	defer cancel()
	var below []string // the path that the names so far have added
	for range maxNameDepth {
		below = slices.Concat(name.Path, below)
		value, err := n.lookUp(ctx, name, o.From)
		if err != nil {
			return address.Ref{}, err
		}
		next, isName, err := address.ParseName(value.String())
		if err != nil {
			return address.Ref{}, err
		}
		if !isName {
			ref, err := address.ParseRef(value.String())
			ref.Path = slices.Concat(ref.Path, below)
			return ref, err
		}
		name = next
	}
	return address.Ref{}, fmt.Errorf("it leads through more than %d names", maxNameDepth)
}

func (n *Names) lookUp(ctx context.Context, name address.Name, from []string) (path.Path, error) {
	if name.Domain != "" {
		return n.lookUpDomain(ctx, name)
	}
	if name.Key == n.Net.Host.ID() {
		if value, _, err := n.ownName(); err == nil {
			return value, nil
		}
	}
	gateways, err := n.meet(from)
	if err != nil {
		return nil, err
	}
	key := ipns.NameFromPeer(name.Key)
	var askGateways []func(context.Context) ([]byte, error)
	for _, url := range gateways {
		askGateways = append(askGateways, func(ctx context.Context) ([]byte, error) { return n.Net.Gateways.Record(ctx, url, key) })
	}
	record := n.Net.Router.Record(ctx, key, askGateways...)
	if record == nil {
		return nil, noRecordError("found no valid record; name its publisher, or a gateway, with --from")
	}
	return record.Value()
}

// meet connects routing to the peers in from, and returns the gateways to ask as well.
func (n *Names) meet(from []string) (gateways []string, err error) {
	peers, err := address.Peers(from)
	if err != nil {
		return nil, failure.Invalid("%v", err)
	}
	if n.Net.Config.Offline {
		return nil, errOffline
	}
	return n.Net.Meet(peers), nil
}

func (n *Names) lookUpDomain(ctx context.Context, name address.Name) (path.Path, error) {
	resolver, err := n.dnsResolver()
	if err != nil {
		return nil, err
	}
	asked, err := path.NewPath(name.String())
	if err != nil {
		return nil, err
	}
	result, err := namesys.NewDNSResolver(resolver.LookupTXT).Resolve(ctx, asked, namesys.ResolveWithDepth(1))
	switch {
	case errors.Is(err, namesys.ErrMissingDNSLinkRecord):
		return nil, noRecordError("_dnslink." + name.Domain + " has no TXT record like dnslink=/ipfs/CID")
	case err != nil && !errors.Is(err, namesys.ErrResolveRecursion): // the caller follows a further name
		return nil, err
	}
	return result.Path, nil
}

func (n *Names) dnsResolver() (*net.Resolver, error) {
	switch {
	case n.Net.Config.Offline:
		return nil, errOffline
	case n.DNSServer != "":
		dial := func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, n.DNSServer)
		}
		return &net.Resolver{PreferGo: true, Dial: dial}, nil
	case n.Net.Config.Private:
		return nil, errors.New("a private node asks no DNS server but the one in the setting dns_server")
	}
	return net.DefaultResolver, nil
}
