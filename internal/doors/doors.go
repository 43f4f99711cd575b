// Package doors opens a node to clients that speak no libp2p.
package doors

import "github.com/tensorswap/tswap/node"

// Config says which doors to open. The zero value opens none.
type Config struct{}

// Doors is a node's doors, and the tokens that open them.
type Doors struct{}

// Open opens the doors that cfg names.
func Open(n *node.Node, cfg Config) (*Doors, error) { return &Doors{}, nil }

// Endpoints returns the URL of each open door, by protocol.
func (d *Doors) Endpoints() map[string]string { return map[string]string{} }

// Close shuts the doors. It is called before the node closes.
func (d *Doors) Close() error { return nil }
