// Package token makes, checks and revokes the tokens that clients present at a door.
//
// The store keeps only a token's hash, so the token itself is seen once, when it is
// made. Revoking a token also ends the work that it is being used for.
package token

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/cmd/tswap/internal/errkind"
	"github.com/tensorswap/tswap/internal/address"
)

const (
	// keyPrefix and a token's hash make its key in the block store.
	keyPrefix = "doors/token/"
	// secretPrefix starts every token, so that a scanner for secrets can recognise one.
	secretPrefix = "tswap_"
	// idLen is how many digits of a token's hash make its ID.
	idLen   = 12
	maxName = 128
)

// Scope is what a token allows.
type Scope string

// The scopes. Write implies Read.
const (
	Read  Scope = "read"
	Write Scope = "write"
)

// Token describes a token without its secret.
type Token struct {
	ID      string    `json:"id"`
	Scope   Scope     `json:"scope"`
	Name    string    `json:"name"`
	Created time.Time `json:"created"`
}

// Issued is a token that has just been made, with its secret.
type Issued struct {
	Secret string `json:"token"`
	Token
}

// ErrRefused matches every refusal of a token. The messages are meant for the client.
var ErrRefused = errors.New("the token is refused")

func refused(why string) error { return errkind.New(ErrRefused, why) }

// Hash returns a string that identifies a token and does not give it away. A token
// has 128 random bits, so a fast hash is enough. White space around it does not count.
func Hash(secret string) string {
	sum := sha256.Sum256([]byte(address.Trim(secret)))
	return hex.EncodeToString(sum[:])
}

// Store holds a node's tokens. It is safe for concurrent use.
type Store struct {
	// Unguarded, if not nil, reports whether the node lacks a guard that was asked for. No
	// token may write meanwhile. It must be set before the first Authorize.
	Unguarded func() bool

	blocks *blockstore.Store

	mu     sync.Mutex // held to check or revoke a token, so that no grant escapes a revocation
	grants map[*grant]struct{}
}

// NewStore returns the tokens that are kept in blocks. It does no I/O.
func NewStore(blocks *blockstore.Store) *Store {
	return &Store{blocks: blocks, grants: map[*grant]struct{}{}}
}

// Create makes a token and stores its hash.
func (s *Store) Create(scope Scope, name string) (Issued, error) {
	if scope != Read && scope != Write {
		return Issued{}, errkind.Invalid("unknown scope %q; choose read or write", scope)
	}
	if len(name) > maxName {
		return Issued{}, errkind.Invalid("the token's name has %d bytes; the limit is %d", len(name), maxName)
	}
	secret := secretPrefix + rand.Text()
	hash := Hash(secret)
	t := Token{ID: hash[:idLen], Scope: scope, Name: name, Created: time.Now().UTC()}
	record, err := json.Marshal(t)
	if err == nil {
		err = s.blocks.SetMeta(keyPrefix+hash, record)
	}
	return Issued{secret, t}, err
}

func (s *Store) load(key string) (t Token, err error) {
	record, err := s.blocks.Meta(key)
	if err == nil {
		err = json.Unmarshal(record, &t)
	}
	return t, err
}

// List returns the tokens, oldest first.
func (s *Store) List() ([]Token, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	keys, err := s.blocks.MetaKeys(keyPrefix)
	tokens := make([]Token, len(keys))
	for i := 0; i < len(keys) && err == nil; i++ {
		tokens[i], err = s.load(keys[i])
	}
	slices.SortFunc(tokens, func(a, b Token) int { return a.Created.Compare(b.Created) })
	return tokens, err
}

// Revoke removes a token and ends the calls that are using it. which is the token's
// ID or its secret.
func (s *Store) Revoke(which string) (Token, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	which = address.Trim(which)
	prefix := keyPrefix + Hash(which)
	if len(which) == idLen {
		prefix = keyPrefix + strings.ToLower(which)
	}
	keys, err := s.blocks.MetaKeys(prefix)
	if err != nil {
		return Token{}, err
	}
	if len(keys) == 0 {
		return Token{}, errkind.New(fs.ErrNotExist, "there is no such token; `tswap token ls` shows the ID of each")
	}
	t, _ := s.load(keys[0]) // a damaged one can be revoked too
	if err := s.blocks.SetMeta(keys[0], nil); err != nil {
		return Token{}, err
	}
	for g := range s.grants {
		if g.key == keys[0] {
			g.cancel(refused("the token has been revoked"))
		}
	}
	return t, nil
}

// grant is a token in use.
type grant struct {
	key    string
	cancel context.CancelCauseFunc
}

// Authorize checks that secret allows scope. The context that it returns ends with
// ctx, or when the token is revoked, with a cause that matches ErrRefused.
//
// The store remembers the grant until ctx ends, so ctx must end when the work does.
func (s *Store) Authorize(ctx context.Context, secret string, scope Scope) (context.Context, Token, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	g := &grant{key: keyPrefix + Hash(secret)}
	t, err := s.load(g.key)
	switch {
	case secret == "":
		return nil, t, refused("this door needs a token")
	case errors.Is(err, blockstore.ErrNotFound):
		return nil, t, refused("the token is unknown or revoked")
	case err != nil:
		return nil, t, fmt.Errorf("check the token: %w", err)
	case scope == Write && t.Scope != Write:
		return nil, t, refused("the token may only read; make one with `tswap token create --scope write`")
	case scope == Write && s.Unguarded != nil && s.Unguarded():
		return nil, t, refused("the node takes no push until its daemon is restarted, because it lacks a guard that was set since it started")
	}
	granted, cancel := context.WithCancelCause(ctx)
	g.cancel = cancel
	s.grants[g] = struct{}{}
	context.AfterFunc(granted, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.grants, g)
	})
	return granted, t, nil
}
