package control

import (
	"context"
	"net/http"
	"path/filepath"
	"slices"

	"github.com/tensorswap/tswap/cmd/tswap/internal/errkind"
	"github.com/tensorswap/tswap/cmd/tswap/internal/hub"
	"github.com/tensorswap/tswap/internal/version"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/session"
)

// route is an Op, or one of the few routes whose body is not JSON.
type route interface {
	route(*Server) (name string, handler http.HandlerFunc)
}

func routes() []route {
	return slices.Concat(
		[]route{ID, Add, Get, List, Inspect, catRoute{}, tensorsRoute{}, Sessions, Pause, Resume, Cancel, Watch},
		storeRoutes(), networkRoutes(), doorRoutes(), gradientRoutes(),
	)
}

// simpleOp makes an op of a call that has no notes and cannot be cancelled.
func simpleOp[In, Out any](name string, run func(*node.Node, In) (Out, error)) Op[In, None, Out] {
	return Op[In, None, Out]{name, func(_ context.Context, s *Server, in In, _ func(None)) (Out, error) { return run(s.Node, in) }}
}

// Identity says who a node is and where to reach it.
type Identity struct {
	ID    string   `json:"id"`
	Addrs []string `json:"addrs"`
	// HTTP is the daemon's URL, and empty if no daemon runs.
	HTTP string `json:"http"`
	// Status is the link to its status page.
	Status    string            `json:"status,omitempty"`
	Endpoints map[string]string `json:"endpoints"`
	Network   node.Network      `json:"network"`
	Version   string            `json:"version"`
	// ShareAddrs and ShareCaveat are from node.ShareAddrs.
	ShareAddrs  []string `json:"share_addrs"`
	ShareCaveat string   `json:"share_caveat,omitempty"`
}

// The requests. A path must be absolute: the daemon's folder is not the caller's.
type (
	// AddRequest is for Add.
	AddRequest struct {
		Path string `json:"path"`
		// These are for a Path that names a model on a hub.
		HubEndpoint string `json:"hub_endpoint,omitempty"`
		HubToken    string `json:"hub_token,omitempty"`
		node.AddOptions
	}
	// GetRequest is for Get.
	GetRequest struct {
		Ref string `json:"ref"`
		node.GetOptions
	}
	// RefRequest is for a call that needs only a ref.
	RefRequest struct {
		Ref string `json:"ref"`
		node.FetchOptions
	}
	// SessionRequest names a session.
	SessionRequest struct {
		ID uint64 `json:"id"`
	}
)

// The results that are lists, in objects so that they can gain fields.
type (
	// Entries is from List.
	Entries struct {
		Entries []node.Entry `json:"entries"`
	}
	// SessionList is from Sessions.
	SessionList struct {
		Sessions []session.Info `json:"sessions"`
	}
)

// The ops, each of which is the node's method of that name.
var (
	ID = Op[None, None, Identity]{"id", func(_ context.Context, s *Server, _ None, _ func(None)) (Identity, error) {
		id := Identity{
			ID: s.Node.ID(), Addrs: s.Node.Addrs(), HTTP: s.SiteURL, Status: s.StatusURL, Endpoints: s.Doors.Endpoints(),
			Network: s.Node.Network(), Version: version.String(),
		}
		id.ShareAddrs, id.ShareCaveat = s.Node.ShareAddrs()
		return id, nil
	}}

	Add = Op[AddRequest, node.Progress, node.Added]{"add", func(ctx context.Context, s *Server, in AddRequest, note func(node.Progress)) (node.Added, error) {
		if hub.IsName(in.Path) {
			return addFromHub(ctx, s, in, note)
		}
		if !filepath.IsAbs(in.Path) {
			return node.Added{}, errkind.Invalid("the path %q is not absolute", in.Path)
		}
		in.Progress = note
		return s.Node.Add(ctx, in.Path, in.AddOptions)
	}}

	Get = Op[GetRequest, node.Progress, node.Got]{"get", func(ctx context.Context, s *Server, in GetRequest, note func(node.Progress)) (node.Got, error) {
		if !filepath.IsAbs(in.Output) && !filepath.IsAbs(in.Dir) {
			return node.Got{}, errkind.Invalid("neither output nor dir is an absolute path")
		}
		in.Progress = note
		return s.Node.Get(ctx, in.Ref, in.GetOptions)
	}}

	List = Op[RefRequest, None, Entries]{"ls", func(ctx context.Context, s *Server, in RefRequest, _ func(None)) (Entries, error) {
		entries, err := s.Node.List(ctx, in.Ref, in.FetchOptions)
		return Entries{entries}, err
	}}

	Inspect = Op[RefRequest, None, node.Inspection]{"inspect", func(ctx context.Context, s *Server, in RefRequest, _ func(None)) (node.Inspection, error) {
		return s.Node.Inspect(ctx, in.Ref, in.FetchOptions)
	}}

	Sessions = simpleOp("sessions", func(n *node.Node, _ None) (SessionList, error) { return SessionList{n.Sessions()}, nil })
	Pause    = simpleOp("sessions/pause", func(n *node.Node, in SessionRequest) (None, error) { return None{}, n.PauseSession(in.ID) })
	Resume   = simpleOp("sessions/resume", func(n *node.Node, in SessionRequest) (None, error) { return None{}, n.ResumeSession(in.ID) })
	Cancel   = simpleOp("sessions/cancel", func(n *node.Node, in SessionRequest) (None, error) { return None{}, n.CancelSession(in.ID) })

	Watch = Op[None, session.Event, None]{"sessions/watch", func(ctx context.Context, s *Server, _ None, note func(session.Event)) (None, error) {
		for e := range s.Node.Watch(ctx) {
			note(e)
		}
		return None{}, node.ErrClosed
	}}
)
