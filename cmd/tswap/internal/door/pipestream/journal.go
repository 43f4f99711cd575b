package pipestream

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/pipestream"
)

const (
	// journalPage is the most bytes in one of a journal's records.
	journalPage = 1 << 20
	// redeemGrace is how long a journal is kept after its claim check is redeemed, so
	// that it is still there when the resumed document arrives.
	redeemGrace = time.Minute
)

// journal protects the blocks of an arriving document from GC.
//
// If the document is resumable, the journal also lists its blocks in the store, so
// that the next process can protect them too. Such a journal is shared by all attempts
// at the document, and lasts as long as a claim check names it.
type journal struct {
	key    string // empty if the document is not resumable
	store  *blockstore.Store
	intake *node.Intake

	mu    sync.Mutex
	fresh []byte // the checksums of blocks that no page lists yet

	writing sync.Mutex
	pages   int

	// journals.mu guards these.
	users     int
	keepUntil time.Time
}

func (j *journal) put(c cid.Cid, data []byte) error {
	if err := j.intake.Put(c, data); err != nil || j.key == "" {
		return err
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.fresh = append(j.fresh, checksumOf(c)...)
	return nil
}

// snapshot makes the blocks durable and then lists them. It returns the state for a
// claim check, "KEY/PAGES": the journal's key and how many pages it has.
func (j *journal) snapshot() ([]byte, error) {
	j.writing.Lock()
	defer j.writing.Unlock()
	j.mu.Lock()
	fresh := j.fresh
	j.fresh = nil
	j.mu.Unlock()
	if len(fresh) > 0 {
		if err := j.store.Sync(); err != nil {
			return nil, err
		}
	}
	for page := range slices.Chunk(fresh, journalPage) {
		if err := j.store.SetMeta(pageKey(journalKeys, j.key, j.pages), page); err != nil {
			return nil, err
		}
		j.pages++
	}
	return fmt.Appendf(nil, "%s/%d", j.key, j.pages), nil
}

// each visits the blocks that the first pages list, until visit fails.
func (j *journal) each(pages int, visit func(cid.Cid) error) error {
	for i := range pages {
		page, err := j.store.Meta(pageKey(journalKeys, j.key, i))
		if err != nil {
			return err
		}
		for sum := range slices.Chunk(page, sha256.Size) {
			if err := visit(rawCID(sum)); err != nil {
				return err
			}
		}
	}
	return nil
}

// erase deletes the list of blocks. If that fails, the next process tries again.
func (j *journal) erase() {
	j.writing.Lock()
	defer j.writing.Unlock()
	if j.pages > 0 {
		_ = dropKeys(j.store, journalKeys+j.key+"/")
	}
	j.pages = 0
}

// splitState reads what snapshot returns.
func splitState(state string) (key string, pages int) {
	key, digits, _ := strings.Cut(state, "/")
	pages, _ = strconv.Atoi(digits)
	return key, pages
}

// journals holds the journals of resumable documents, by key.
type journals struct {
	node *node.Node
	mu   sync.Mutex
	all  map[string]*journal
}

func loadJournals(n *node.Node) (*journals, error) {
	js := &journals{node: n, all: map[string]*journal{}}
	keys, err := n.Blockstore().MetaKeys(journalKeys)
	for _, stored := range keys {
		key, page := splitState(stored[len(journalKeys):])
		js.get(key).pages = page + 1
	}
	return js, err
}

// get returns the journal with a key, and makes it if there is none. The empty key
// always gets a new one. The caller holds mu.
func (js *journals) get(key string) *journal {
	j := js.all[key]
	if j == nil {
		j = &journal{key: key, store: js.node.Blockstore(), intake: js.node.Intake()}
	}
	if key != "" {
		js.all[key] = j
	}
	return j
}

// hold protects from GC the blocks that earlier processes listed.
func (js *journals) hold(ctx context.Context) {
	js.mu.Lock()
	var earlier []*journal
	for _, j := range js.all {
		earlier = append(earlier, j)
	}
	js.mu.Unlock()
	for _, j := range earlier {
		j.writing.Lock()
		pages := j.pages
		j.writing.Unlock()
		// Errors do no harm: a block that is lost is sent again.
		_ = j.each(pages, func(c cid.Cid) error {
			_, _ = j.intake.Keep(c)
			return ctx.Err()
		})
	}
}

// join returns the journal for a document. The caller must leave it afterwards.
func (js *journals) join(owner string, root *pipestream.Entity) *journal {
	key := ""
	if root.Resumable {
		key = fmt.Sprintf("%.16x", sha256.Sum256([]byte(owner+"/"+root.Doc)))
	}
	js.mu.Lock()
	defer js.mu.Unlock()
	j := js.get(key)
	j.users++
	j.keepUntil = time.Time{}
	return j
}

func (js *journals) leave(j *journal) {
	js.mu.Lock()
	defer js.mu.Unlock()
	j.users--
	if j.key == "" {
		j.intake.Close()
	}
}

// restore checks that the node still holds every block that a state lists.
func (js *journals) restore(ctx context.Context, state []byte) error {
	key, pages := splitState(string(state))
	js.mu.Lock()
	j := js.get(key)
	j.users++
	j.keepUntil = time.Now().Add(redeemGrace)
	js.mu.Unlock()
	defer js.leave(j)
	err := j.each(pages, func(c cid.Cid) error {
		if held, err := j.store.Has(ctx, c); held || err != nil {
			return err
		}
		return errors.New("blocks of the interrupted push have been collected")
	})
	if err != nil {
		j.erase()
	}
	return err
}

// sweep drops the journals that no document is using, and no claim check names.
func (js *journals) sweep(states func() [][]byte) {
	js.mu.Lock()
	defer js.mu.Unlock()
	named := map[string]bool{}
	for _, state := range states() {
		key, _ := splitState(string(state))
		named[key] = true
	}
	for key, j := range js.all {
		if j.users == 0 && !named[key] && time.Now().After(j.keepUntil) {
			j.erase()
			j.intake.Close()
			delete(js.all, key)
		}
	}
}

func (js *journals) close() {
	for _, j := range js.all {
		j.intake.Close()
	}
}
