package pipedoor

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

// Document describes one that has been stored.
type Document struct {
	// URI is its root entity's.
	URI     string `json:"uri"`
	Session string `json:"session"`
	Doc     string `json:"doc"`
	// CID is what is pinned, under Name.
	CID      string `json:"cid"`
	Name     string `json:"name"`
	Entities int    `json:"entities"`
	// Token is the ID of the one that it was pushed with.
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
	// CID is what it was rehydrated to. Both are empty unless it is COMPLETE.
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

// Label says in a few words what the entity is. They are the sender's.
func (e Entity) Label() string {
	return cmp.Or(e.Metadata[keyPath], e.Metadata[keyTensor], e.ContentType)
}

// entry is a line of a page. Entities are written as they are rehydrated, before it
// is known whether all above them will be; serials let a reader tell.
type entry struct {
	Entity
	Serial uint64 `json:"serial,omitempty"` // 0 unless it is COMPLETE
	Above  uint64 `json:"above,omitempty"`  // its parent's, and 0 for the root
}

// summary is a document's own record, which is written after its pages.
type summary struct {
	Document
	Authority string `json:"authority"`
	Pages     int    `json:"pages"`

	key string
}

// Index has the headers of the documents that are pinned. They are records of the
// store and not blocks, so that no peer can ask for them.
type Index struct {
	store  *blockstore.Store
	mu     sync.Mutex
	drafts map[string]bool // by key
}

// NewIndex does no I/O.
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

func (d *draft) flush() error {
	var page bytes.Buffer
	w, _ := flate.NewWriter(&page, flate.BestSpeed) // the level is valid, and a Buffer never fails
	_, _ = d.lines.WriteTo(w)
	_ = w.Close()
	d.pages++
	return d.index.store.SetMeta(pageKey(pageKeys, d.key, d.pages-1), page.Bytes())
}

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

// end lets the document be listed, or deletes it.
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
	_, dead, err := x.survey()
	for i := 0; i < len(dead) && err == nil; i++ {
		err = x.drop(dead[i])
	}
	return err
}

// survey tells the documents that are pinned from the keys of those that are not.
func (x *Index) survey() (live []summary, dead []string, _ error) {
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
		switch s, err := x.load(key); {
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
