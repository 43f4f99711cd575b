package control

import (
	"context"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/pipestream"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/token"
)

func doorRoutes() []route { return []route{TokenCreate, TokenList, TokenRevoke, Entities} }

type (
	// TokenRequest is for TokenCreate.
	TokenRequest struct {
		Scope token.Scope `json:"scope"`
		Name  string      `json:"name,omitempty"`
	}
	// RevokeRequest is for TokenRevoke.
	RevokeRequest struct {
		// ID may also be the token itself.
		ID string `json:"id"`
	}
	// Documents is from Entities, whose notes are the entities.
	Documents struct {
		Documents []pipestream.Document `json:"documents"`
	}
	// Tokens is from TokenList.
	Tokens struct {
		Tokens []token.Token `json:"tokens"`
	}
)

// The ops on the doors.
var (
	TokenCreate = Op[TokenRequest, None, token.Issued]{"token/create", func(_ context.Context, s *Server, in TokenRequest, _ func(None)) (token.Issued, error) {
		return s.Doors.Tokens.Create(in.Scope, in.Name)
	}}

	TokenList = Op[None, None, Tokens]{"token/ls", func(_ context.Context, s *Server, _ None, _ func(None)) (Tokens, error) {
		tokens, err := s.Doors.Tokens.List()
		return Tokens{tokens}, err
	}}

	TokenRevoke = Op[RevokeRequest, None, token.Token]{"token/revoke", func(_ context.Context, s *Server, in RevokeRequest, _ func(None)) (token.Token, error) {
		return s.Doors.Tokens.Revoke(in.ID)
	}}

	Entities = Op[pipestream.Query, pipestream.Entity, Documents]{"entities", func(ctx context.Context, s *Server, in pipestream.Query, note func(pipestream.Entity)) (Documents, error) {
		docs, err := s.Doors.Entities.Find(ctx, in, note)
		return Documents{docs}, err
	}}
)
