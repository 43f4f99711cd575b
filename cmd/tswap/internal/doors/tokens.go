package doors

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
	"time"

	"github.com/tensorswap/tswap/blockstore"
)

const (
	// tokenKeys and a token's hash make its key in the store. A token has 128
	// random bits, so a fast hash is enough.
	tokenKeys = "doors/token/"
	// tokenMark lets a scanner for secrets recognise a token.
	tokenMark    = "tswap_"
	tokenIDLen   = 12
	maxTokenName = 128
)

// Scope is what a token allows.
type Scope string

// The scopes. Write implies Read.
const (
	Read  Scope = "read"
	Write Scope = "write"
)

// Token describes a token, and does not give it away.
type Token struct {
	ID      string    `json:"id"`
	Scope   Scope     `json:"scope"`
	Name    string    `json:"name"`
	Created time.Time `json:"created"`
}

// NewToken is a token at the one time that it can be seen.
type NewToken struct {
	Secret string `json:"token"`
	Token
}

// errRefused matches every refusal of a token. Their texts are for the client.
var errRefused = errors.New("the token is refused")

func refused(why string) error { return kindError{errors.New(why), errRefused} }

func tokenKey(secret string) string {
	sum := sha256.Sum256([]byte(secret))
	return tokenKeys + hex.EncodeToString(sum[:])
}

// CreateToken makes a token and stores its hash.
func (d *Doors) CreateToken(scope Scope, name string) (NewToken, error) {
	if scope != Read && scope != Write {
		return NewToken{}, invalid("unknown scope %q; choose read or write", scope)
	}
	if len(name) > maxTokenName {
		return NewToken{}, invalid("the token's name has %d bytes; the limit is %d", len(name), maxTokenName)
	}
	secret := tokenMark + rand.Text()
	key := tokenKey(secret)
	t := Token{ID: key[len(tokenKeys):][:tokenIDLen], Scope: scope, Name: name, Created: time.Now().UTC()}
	record, err := json.Marshal(t)
	if err == nil {
		err = d.node.Blockstore().SetMeta(key, record)
	}
	return NewToken{secret, t}, err
}

func (d *Doors) loadToken(key string) (t Token, err error) {
	record, err := d.node.Blockstore().Meta(key)
	if err == nil {
		err = json.Unmarshal(record, &t)
	}
	return t, err
}

// Tokens lists the tokens, oldest first.
func (d *Doors) Tokens() ([]Token, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	keys, err := d.node.Blockstore().MetaKeys(tokenKeys)
	tokens := make([]Token, len(keys))
	for i := 0; i < len(keys) && err == nil; i++ {
		tokens[i], err = d.loadToken(keys[i])
	}
	slices.SortFunc(tokens, func(a, b Token) int { return a.Created.Compare(b.Created) })
	return tokens, err
}

// RevokeToken removes the token that which is, or is the ID of, and ends the calls
// that are using it.
func (d *Doors) RevokeToken(which string) (Token, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	prefix := tokenKey(which)
	if len(which) == tokenIDLen {
		prefix = tokenKeys + strings.ToLower(which)
	}
	keys, err := d.node.Blockstore().MetaKeys(prefix)
	if err != nil {
		return Token{}, err
	}
	if len(keys) == 0 {
		return Token{}, kindError{errors.New("there is no such token; `tswap token ls` shows the ID of each"), fs.ErrNotExist}
	}
	t, _ := d.loadToken(keys[0]) // a damaged one can be revoked too
	if err := d.node.Blockstore().SetMeta(keys[0], nil); err != nil {
		return Token{}, err
	}
	for g := range d.grants {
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

// authorize checks that secret allows scope. The context that it returns ends
// with ctx, or with a cause that matches errRefused when the token is revoked.
// ctx must end when the work does: that is what frees the grant.
func (d *Doors) authorize(ctx context.Context, secret string, scope Scope) (context.Context, Token, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	g := &grant{key: tokenKey(secret)}
	t, err := d.loadToken(g.key)
	switch {
	case secret == "":
		return nil, t, refused("this door needs a token")
	case errors.Is(err, blockstore.ErrNotFound):
		return nil, t, refused("the token is unknown or revoked")
	case err != nil:
		return nil, t, fmt.Errorf("check the token: %w", err)
	case scope == Write && t.Scope != Write:
		return nil, t, refused("the token may only read; make one with `tswap token create --scope write`")
	}
	granted, cancel := context.WithCancelCause(ctx)
	g.cancel, d.grants[g] = cancel, struct{}{}
	context.AfterFunc(granted, func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		delete(d.grants, g)
	})
	return granted, t, nil
}
