package api

import (
	"context"

	"github.com/tensorswap/tswap/node"
)

func storeRoutes() []route { return []route{PinAdd, PinRemove, PinList} }

type (
	// PinRequest is for PinAdd.
	PinRequest struct {
		Ref string `json:"ref"`
		node.PinOptions
	}
	// Pins is from PinList.
	Pins struct {
		Pins []node.Pin `json:"pins"`
	}
	// Unpinned is from PinRemove.
	Unpinned struct {
		CID string `json:"cid"`
	}
)

// The ops on the store.
var (
	PinAdd = Op[PinRequest, node.Progress, node.Transfer]{"pin/add", func(ctx context.Context, s *Server, in PinRequest, note func(node.Progress)) (node.Transfer, error) {
		in.Progress = note
		return s.node.Pin(ctx, in.Ref, in.PinOptions)
	}}

	PinRemove = Op[RefRequest, None, Unpinned]{"pin/rm", func(ctx context.Context, s *Server, in RefRequest, _ func(None)) (Unpinned, error) {
		c, err := s.node.Unpin(ctx, in.Ref)
		return Unpinned{c}, err
	}}

	PinList = plain("pin/ls", func(n *node.Node, _ None) (Pins, error) {
		pins, err := n.Pins()
		return Pins{pins}, err
	})
)
