package catalog

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/path"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/node/internal/failure"
)

const (
	// nameKey is where the store keeps the last record of the node's own name.
	nameKey = "name"
	// A record is valid for recordLifetime, and others may cache it for recordTTL.
	recordLifetime = 48 * time.Hour
	recordTTL      = time.Minute
)

// Published is node.Published.
type Published struct {
	Name     string
	Value    string
	Warnings []string
}

// Publish points the node's name at target, durably, and offers the record to its peers.
func (n *Names) Publish(ctx context.Context, target address.Ref, o Lookup) (Published, error) {
	_, meetErr := n.meet(o.From)
	if errors.Is(meetErr, failure.ErrInvalid) {
		return Published{}, meetErr
	}
	p := Published{Name: address.Name{Key: n.Net.Host.ID()}.String(), Value: "/ipfs/" + target.String()}
	record, err := n.setOwnName(p.Value)
	if err != nil {
		return Published{}, fmt.Errorf("publish %s: %w", target, err)
	}
	if held, _ := n.Store.Has(ctx, target.Root); !held {
		p.Warnings = append(p.Warnings, "this node does not hold "+target.Root.String()+", so another must serve it")
	}
	sending, cancel := context.WithTimeout(ctx, o.timeout())
	defer cancel()
	taken := meetErr == nil && n.Net.Router.Publish(sending, record)
	if !taken {
		p.Warnings = append(p.Warnings, "no peer has taken the record yet; a daemon on this repo passes it on as soon as it has peers")
	}
	return p, context.Cause(ctx)
}

// setOwnName signs and stores a record that supersedes every earlier one.
func (n *Names) setOwnName(value string) (*ipns.Record, error) {
	target, err := path.NewPath(value)
	if err != nil {
		return nil, err
	}
	n.publishing.Lock()
	defer n.publishing.Unlock()
	// Counting from the clock keeps a key that has moved to a new repo ahead too.
	sequence := uint64(time.Now().Unix())
	if _, last, err := n.ownName(); err == nil {
		sequence = max(sequence, last+1)
	}
	record, err := n.sign(target, sequence)
	if err != nil {
		return nil, err
	}
	raw, err := ipns.MarshalRecord(record)
	if err != nil {
		return nil, err
	}
	if len(raw) > ipns.MaxRecordSize {
		return nil, failure.Invalid("the path is too long for a name's record of %d bytes", ipns.MaxRecordSize)
	}
	return record, n.Store.SetMeta(nameKey, raw)
}

func (n *Names) sign(value path.Path, sequence uint64) (*ipns.Record, error) {
	key := n.Net.Host.Peerstore().PrivKey(n.Net.Host.ID())
	return ipns.NewRecord(key, value, sequence, time.Now().Add(recordLifetime), recordTTL)
}

// ownName returns what was last published, however long ago.
func (n *Names) ownName() (value path.Path, sequence uint64, err error) {
	raw, err := n.Store.Meta(nameKey)
	if err != nil {
		return nil, 0, err
	}
	record, err := ipns.UnmarshalRecord(raw)
	if err != nil {
		return nil, 0, err
	}
	sequence, err = record.Sequence()
	if err != nil {
		return nil, 0, err
	}
	value, err = record.Value()
	return value, sequence, err
}

// Renew returns the node's record with a new lifetime, or nil if it has none.
func (n *Names) Renew() (record *ipns.Record) {
	value, sequence, err := n.ownName()
	if err == nil {
		record, err = n.sign(value, sequence)
	}
	if err != nil && !errors.Is(err, blockstore.ErrNotFound) {
		n.Net.Config.Log.Warn("could not renew the node's name; publish it again", "err", err)
	}
	return record
}
