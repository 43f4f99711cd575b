package control

import (
	"context"

	"github.com/tensorswap/tswap/node"
)

func storeRoutes() []route {
	return []route{PinAdd, PinRemove, PinList, GC, Stats, Verify, carImportRoute{}, carExportRoute{}}
}

type (
	// PinRequest is for PinAdd.
	PinRequest struct {
		Ref string `json:"ref"`
		node.PinOptions
	}
	// PinListRequest is for PinList.
	PinListRequest struct {
		// Unchecked skips the check that each pin is whole.
		Unchecked bool `json:"unchecked,omitempty"`
	}
	// VerifyRequest is for Verify.
	VerifyRequest struct {
		Ref string `json:"ref,omitempty"`
		node.VerifyOptions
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
		return s.Node.Pin(ctx, in.Ref, in.PinOptions)
	}}

	PinRemove = Op[RefRequest, None, Unpinned]{"pin/rm", func(ctx context.Context, s *Server, in RefRequest, _ func(None)) (Unpinned, error) {
		c, err := s.Node.Unpin(ctx, in.Ref)
		return Unpinned{c}, err
	}}

	PinList = Op[PinListRequest, None, Pins]{"pin/ls", func(ctx context.Context, s *Server, in PinListRequest, _ func(None)) (list Pins, err error) {
		if in.Unchecked {
			list.Pins, err = s.Node.Pins()
		} else {
			list.Pins, err = s.Node.CheckPins(ctx)
		}
		return list, err
	}}

	GC = Op[None, None, node.Collected]{"gc", func(ctx context.Context, s *Server, _ None, _ func(None)) (node.Collected, error) {
		// Drop the entities of documents that are no longer pinned. On a full disk that
		// may fail, and GC must still run.
		_ = s.Doors.Entities.Sweep()
		return s.Node.GC(ctx)
	}}

	Stats = Op[None, None, node.Stats]{"stats", func(ctx context.Context, s *Server, _ None, _ func(None)) (node.Stats, error) {
		return s.Node.Stats(ctx)
	}}

	Verify = Op[VerifyRequest, node.Progress, node.Verified]{"verify", func(ctx context.Context, s *Server, in VerifyRequest, note func(node.Progress)) (node.Verified, error) {
		if in.Repair {
			if err := s.checkGuards(); err != nil {
				return node.Verified{}, err
			}
		}
		in.Progress = note
		return s.Node.Verify(ctx, in.Ref, in.VerifyOptions)
	}}
)
