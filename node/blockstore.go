package node

import "github.com/tensorswap/tswap/blockstore"

// Blockstore returns the node's store, which closes with the node.
func (n *Node) Blockstore() *blockstore.Store { return n.store }

// Repo returns the absolute path of the node's repo.
func (n *Node) Repo() string { return string(n.repo) }
