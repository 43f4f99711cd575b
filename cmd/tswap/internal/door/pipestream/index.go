package pipestream

import (
	"bytes"
	"cmp"
	"compress/flate"
	"crypto/rand"
	"encoding/json"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/stream/pipestream"
)

// indexPage is about how many bytes of JSON make one page.
const indexPage = 1 << 20

// Document describes a document that has been stored.
type Document struct {
	// URI names its root entity.
	URI     string `json:"uri"`
	Session string `json:"session"`
	Doc     string `json:"doc"`
	// CID is what is pinned, under Name.
	CID      string `json:"cid"`
	Name     string `json:"name"`
	Entities int    `json:"entities"`
	// Token is the ID of the token that it was pushed with.
	Token  string    `json:"token"`
	Stored time.Time `json:"stored"`
}

// Entity is an entity's header, with where its payload is.
type Entity struct {
	URI     string   `json:"uri,omitempty"`
	Session string   `json:"session,omitempty"`
	Doc     string   `json:"doc,omitempty"`
	Scopes  []uint16 `json:"scopes"`
	ID      uint32   `json:"id"`
	Parent  uint32   `json:"parent"`
	Status  string   `json:"status"`
	// CID is what it was rehydrated to, and PayloadCID its own bytes. Both are empty
	// unless it is COMPLETE.
	CID        string `json:"cid"`
	PayloadCID string `json:"payload_cid"`
	Length     int64  `json:"length"`
	Children   int    `json:"children"`

	Layer       pipestream.DataLayer   `json:"layer"`
	ContentType string                 `json:"content_type"`
	Metadata    map[string]string      `json:"metadata,omitempty"`
	Chunk       *pipestream.ChunkInfo  `json:"chunk,omitempty"`
	Ownership   *pipestream.Ownership  `json:"ownership,omitempty"`
	Storage     *pipestream.StorageRef `json:"storage,omitempty"`
}

// Label says in a few words what the entity is. The words come from the sender, so
// they must be escaped for display.
func (e Entity) Label() string {
	return cmp.Or(e.Metadata[keyPath], e.Metadata[keyTensor], e.ContentType)
}

// entry is one line of a page of the index. An entity is written as soon as it is
// rehydrated, before it is known whether its ancestors will complete. The serial
// numbers let a reader skip those whose ancestors did not.
type entry struct {
	Entity
	Serial uint64 `json:"serial,omitempty"` // 0 unless it is COMPLETE
	Above  uint64 `json:"above,omitempty"`  // its parent's Serial, or 0 for the root
}

// summary is a document's own record, which is written after its pages.
type summary struct {
	Document
	Authority string `json:"authority"`
	Pages     int    `json:"pages"`

	key string
}

// Index holds the entities' headers of every pinned document. They are kept as the
// store's metadata, and not as blocks, so that no peer can ask for them.
type Index struct {
	store  *blockstore.Store
	mu     sync.Mutex
	drafts map[string]bool // by key
}

// NewIndex returns the index that is kept in store. It does no I/O.
func NewIndex(store *blockstore.Store) *Index {
	return &Index{store: store, drafts: map[string]bool{}}
}

// draft is the index of a document that is arriving.
type draft struct {
	index *Index
	key   string

	mu             sync.Mutex
	lines          bytes.Buffer
	pages, entries int
}

func (x *Index) begin() *draft {
	d := &draft{index: x, key: rand.Text()}
	x.mu.Lock()
	defer x.mu.Unlock()
	x.drafts[d.key] = true
	return d
}

func (d *draft) add(e entry) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.entries++
	if err := json.NewEncoder(&d.lines).Encode(e); err != nil || d.lines.Len() < indexPage {
		return err
	}
	return d.flush()
}

// flush compresses the lines that are waiting, and stores them as the next page.
func (d *draft) flush() error {
	var page bytes.Buffer
	w, _ := flate.NewWriter(&page, flate.BestSpeed) // the level is valid, and a Buffer never fails
	_, _ = d.lines.WriteTo(w)
	_ = w.Close()
	d.pages++
	return d.index.store.SetMeta(pageKey(pageKeys, d.key, d.pages-1), page.Bytes())
}

// commit stores the last page and then the summary. It sets doc.Entities.
func (d *draft) commit(doc *Document, authority string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.flush(); err != nil {
		return err
	}
	doc.Entities = d.entries
	record, err := json.Marshal(summary{Document: *doc, Authority: authority, Pages: d.pages})
	if err != nil {
		return err
	}
	return d.index.store.SetMeta(docKeys+d.key, record)
}

// end lets the document be listed if keep is set, and otherwise deletes its pages.
func (d *draft) end(keep bool) (err error) {
	if !keep && d.pages > 0 {
		err = d.index.drop(d.key)
	}
	d.index.mu.Lock()
	defer d.index.mu.Unlock()
	delete(d.index.drafts, d.key)
	return err
}

func (x *Index) drop(key string) error {
	if err := x.store.SetMeta(docKeys+key, nil); err != nil {
		return err
	}
	return dropKeys(x.store, pageKeys+key+"/")
}

// Sweep deletes the index of each document that has lost its pin or never got one.
func (x *Index) Sweep() error {
	_, dead, err := x.classify()
	for i := 0; i < len(dead) && err == nil; i++ {
		err = x.drop(dead[i])
	}
	return err
}

// classify returns the documents that are pinned, and the keys of those that are not.
// It leaves out those that are still arriving.
func (x *Index) classify() (live []summary, dead []string, _ error) {
	pages, err := x.store.MetaKeys(pageKeys)
	if err != nil {
		return nil, nil, err
	}
	last := ""
	for _, page := range pages {
		key, _, _ := strings.Cut(page[len(pageKeys):], "/")
		x.mu.Lock()
		arriving := x.drafts[key]
		x.mu.Unlock()
		if key == last || arriving {
			continue
		}
		last = key
		s, err := x.load(key)
		switch {
		case err == nil:
			live = append(live, s)
		case errors.Is(err, blockstore.ErrNotFound), errors.Is(err, blockstore.ErrNotPinned), errors.Is(err, blockstore.ErrCorrupt):
			dead = append(dead, key)
		default:
			return nil, nil, err
		}
	}
	return live, dead, nil
}

// load reads a document's summary, and fails if the document is not pinned.
func (x *Index) load(key string) (summary, error) {
	s := summary{key: key}
	record, err := x.store.Meta(docKeys + key)
	if err == nil {
		err = json.Unmarshal(record, &s)
	}
	if err != nil {
		return s, err
	}
	root, err := cid.Decode(s.CID)
	if err == nil {
		_, err = x.store.PinOf(root)
	}
	return s, err
}
