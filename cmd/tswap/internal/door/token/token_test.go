package token

import (
	"context"
	"errors"
	"testing"

	"github.com/tensorswap/tswap/node"
)

func TestRevokingATokenEndsItsGrantsAndNoOthers(t *testing.T) {
	n, err := node.New(node.Config{Repo: t.TempDir(), Network: node.Private, Offline: true})
	if err != nil {
		t.Fatal(err)
	}
	defer n.Close()
	s := NewStore(n.Blockstore())
	var grants []context.Context
	var token Issued
	for _, scope := range []Scope{Read, Write} {
		token, _ = s.Create(scope, "")
		granted, _, err := s.Authorize(t.Context(), token.Secret, Read)
		if err != nil {
			t.Fatalf("a %s token cannot read: %v", scope, err)
		}
		grants = append(grants, granted)
	}
	if _, _, err := s.Authorize(t.Context(), token.ID, Read); !errors.Is(err, ErrRefused) {
		t.Errorf("a token's ID gives %v", err)
	}
	if _, err := s.Revoke(token.ID); err != nil || grants[0].Err() != nil || !errors.Is(context.Cause(grants[1]), ErrRefused) {
		t.Errorf("after revoking (%v), the grants are %v", err, grants)
	}
}
