package control

import (
	"context"

	"github.com/tensorswap/tswap/cmd/tswap/internal/doors"
	"github.com/tensorswap/tswap/cmd/tswap/internal/doors/pipedoor"
)

func doorRoutes() []route { return []route{TokenCreate, TokenList, TokenRevoke, Entities} }

type (
	// TokenRequest is for TokenCreate.
	TokenRequest struct {
		Scope doors.Scope `json:"scope"`
		Name  string      `json:"name,omitempty"`
	}
	// RevokeRequest is for TokenRevoke.
	RevokeRequest struct {
		// ID may also be the token itself.
		ID string `json:"id"`
	}
	// Documents is from Entities, whose notes are the entities.
	Documents struct {
		Documents []pipedoor.Document `json:"documents"`
	}
	// Tokens is from TokenList.
	Tokens struct {
		Tokens []doors.Token `json:"tokens"`
	}
)

// The ops on the doors.
var (
	TokenCreate = Op[TokenRequest, None, doors.NewToken]{"token/create", func(_ context.Context, s *Server, in TokenRequest, _ func(None)) (doors.NewToken, error) {
		return s.doors.CreateToken(in.Scope, in.Name)
	}}

	TokenList = Op[None, None, Tokens]{"token/ls", func(_ context.Context, s *Server, _ None, _ func(None)) (Tokens, error) {
		tokens, err := s.doors.Tokens()
		return Tokens{tokens}, err
	}}

	TokenRevoke = Op[RevokeRequest, None, doors.Token]{"token/revoke", func(_ context.Context, s *Server, in RevokeRequest, _ func(None)) (doors.Token, error) {
		return s.doors.RevokeToken(in.ID)
	}}

	Entities = Op[pipedoor.Query, pipedoor.Entity, Documents]{"entities", func(ctx context.Context, s *Server, in pipedoor.Query, note func(pipedoor.Entity)) (Documents, error) {
		docs, err := s.doors.Entities().Find(ctx, in, note)
		return Documents{docs}, err
	}}
)
