package api

import (
	"context"

	"github.com/tensorswap/tswap/internal/doors"
)

func doorRoutes() []route { return []route{TokenCreate, TokenList, TokenRevoke} }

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
)
