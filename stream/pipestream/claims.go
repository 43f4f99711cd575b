package pipestream

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"sync"
	"time"
)

// Ledger is where a server keeps claim checks and yield tokens across restarts.
// Calls do not overlap.
type Ledger interface {
	// Load returns all that is stored.
	Load() (map[string][]byte, error)
	// Store is durable when it returns. A nil value deletes the key.
	Store(key string, value []byte) error
}

// record is a claim check or a yield token. Its JSON is what a Ledger holds.
type record struct {
	Claim   uint64    `json:"claim,omitempty"` // 0 for a token
	Expires time.Time `json:"expires"`
	Spent   bool      `json:"spent,omitempty"`

	Owner   string `json:"owner,omitempty"`
	Session string `json:"session"`
	Doc     string `json:"doc"`
	Scope   uint16 `json:"scope,omitempty"`
	Entity  uint32 `json:"entity"`
	Root    bool   `json:"root,omitempty"`

	// Offset bytes of the payload with Checksum have been read, which left its hash
	// as Hash and its stage as State.
	Checksum   []byte     `json:"checksum"`
	Offset     int64      `json:"offset,omitempty"`
	Hash       []byte     `json:"hash,omitempty"`
	State      []byte     `json:"state,omitempty"`
	Validation Validation `json:"validation"`

	key string
}

func (r *record) stateChecksum() []byte {
	sum := sha256.Sum256(message(nil).bytes(1, r.Checksum).uint(2, uint64(r.Offset)).bytes(3, r.Hash).bytes(4, r.State))
	return sum[:]
}

func claimKey(id uint64) string { return fmt.Sprintf("claim/%016x", id) }

// tokenKey is a hash, so that the ledger gives no token away.
func tokenKey(handle []byte) string { return fmt.Sprintf("token/%x", sha256.Sum256(handle)) }

// claims holds copies of the records, and writes each change to the ledger before it
// takes effect. A record is kept for a further ClaimExpiry after it expires, so that a
// spent or expired claim is reported as such, and not as unknown.
type claims struct {
	ledger Ledger
	limits Limits

	mu      sync.Mutex
	records map[string]record
}

func loadClaims(ledger Ledger, limits Limits) (*claims, error) {
	c := &claims{ledger: ledger, limits: limits, records: map[string]record{}}
	if ledger == nil {
		return c, nil
	}
	stored, err := ledger.Load()
	if err != nil {
		return nil, fmt.Errorf("read the claim checks: %w", err)
	}
	for key, value := range stored {
		r := record{key: key}
		if json.Unmarshal(value, &r) != nil {
			r = record{key: key} // long expired, and so swept
		}
		c.records[key] = r
	}
	c.sweep()
	return c, nil
}

func (c *claims) sweep() {
	for key, r := range c.records {
		if time.Since(r.Expires) > c.limits.ClaimExpiry {
			c.remove(key)
		}
	}
}

// remove may leave the record in the ledger, where it expires.
func (c *claims) remove(key string) {
	delete(c.records, key)
	if c.ledger != nil {
		_ = c.ledger.Store(key, nil)
	}
}

func (c *claims) store(r record) error {
	if len(r.State) > maxKept {
		return errorf(EntityTooLarge, "the state has %d bytes; the limit is %d", len(r.State), maxKept)
	}
	if c.ledger != nil {
		value, err := json.Marshal(r)
		if err == nil {
			err = c.ledger.Store(r.key, value)
		}
		if err != nil {
			return fmt.Errorf("record a claim check: %w", err)
		}
	}
	c.records[r.key] = r
	return nil
}

func (c *claims) stamp(r *record) {
	r.Expires = time.Now().Add(c.limits.ClaimExpiry)
	r.Validation.StateChecksum = r.stateChecksum()
}

func (c *claims) issue(r *record) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sweep()
	if len(c.records) >= c.limits.Claims {
		return errorf(EntityTooLarge, "the server keeps %d claim checks already", len(c.records))
	}
	c.stamp(r)
	return c.store(*r)
}

func (c *claims) issueClaim(r *record) error {
	for r.Claim == 0 {
		var b [8]byte
		_, _ = rand.Read(b[:]) // it cannot fail
		r.Claim = be.Uint64(b[:])
	}
	r.key = claimKey(r.Claim)
	return c.issue(r)
}

func (c *claims) issueToken(r *record, reason YieldReason) ([]byte, error) {
	handle := []byte(rand.Text())
	r.key = tokenKey(handle)
	err := c.issue(r)
	return encodeToken(reason, handle, r.Validation), err
}

// renew stores a later stopping point, unless the claim has been redeemed.
func (c *claims) renew(r *record) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if old, ok := c.records[r.key]; !ok || old.Spent {
		return nil
	}
	c.stamp(r)
	return c.store(*r)
}

// withdraw removes r, if it is not nil and has not been redeemed.
func (c *claims) withdraw(r *record) {
	if r == nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if old, ok := c.records[r.key]; ok && !old.Spent {
		c.remove(r.key)
	}
}

// usable returns the record at key. Another owner's is as good as none.
func (c *claims) usable(owner, key string) (record, error) {
	switch r, ok := c.records[key]; {
	case !ok || r.Owner != owner:
		return record{}, errorf(ClaimNotFound, "there is no such claim check or yield token")
	case r.Spent:
		return record{}, errorf(ClaimNotFound, "the claim check has been redeemed already")
	case time.Now().After(r.Expires):
		return record{}, errorf(ClaimExpired, "the claim check or yield token has expired")
	default:
		return r, nil
	}
}

// query finds a claim by its ID, or else the latest for the root of doc.
func (c *claims) query(owner string, id uint64, doc string) (record, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	latest := record{key: claimKey(id)}
	if id == 0 {
		for _, r := range c.records {
			if r.Claim != 0 && r.Root && r.Owner == owner && r.Doc == doc && !r.Spent && r.Expires.After(latest.Expires) {
				latest = r
			}
		}
	}
	return c.usable(owner, latest.key)
}

// spend uses a record up, if fits agrees.
func (c *claims) spend(owner, key string, fits func(record) bool) (record, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	r, err := c.usable(owner, key)
	switch {
	case err != nil:
	case !fits(r):
		err = errorf(ClaimNotFound, "the yield token is another session's or entity's")
	case r.Claim != 0:
		err = c.store(record{Claim: r.Claim, Owner: owner, Expires: time.Now(), Spent: true, key: key})
	default:
		if c.ledger != nil {
			err = c.ledger.Store(key, nil)
		}
		delete(c.records, key)
	}
	return r, err
}

func (c *claims) states() (states [][]byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sweep()
	for key, r := range c.records {
		if _, err := c.usable(r.Owner, key); err == nil && r.State != nil {
			states = append(states, r.State)
		}
	}
	return states
}
