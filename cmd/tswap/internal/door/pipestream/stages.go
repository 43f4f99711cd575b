package pipestream

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/internal/content/unixfs"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/stream/pipestream"
)

// stages is one session's pipeline.
type stages struct {
	*server
	session, owner string
}

// document is the state of a document that is arriving.
type document struct {
	profile model.Profile
	blocks  *journal
	entries *draft
	serials atomic.Uint64
	summary Document
}

// stored is what the stages know of an entity. It is kept in the entity's Value.
type stored struct {
	doc    *document
	serial uint64
	// payload links to the entity's own bytes. content links to the file or folder that
	// it is rehydrated to, which its children may make.
	payload, content unixfs.Link
	isFolder         bool
}

func valueOf(e *pipestream.Entity) *stored {
	s, _ := e.Value.(*stored)
	return s
}

func (s *stages) pipeline() *pipestream.Pipeline {
	return &pipestream.Pipeline{
		Owner:       s.owner,
		Passthrough: s.begin,
		Transform:   s.storePayload,
		Rehydrate:   s.rehydrate,
		Sinks:       []func(context.Context, *pipestream.Entity) error{s.index, s.pin, s.notify},
		End:         s.end,
		Holds:       s.holds,
		Recall:      s.recall,
		Snapshot:    func(root *pipestream.Entity) ([]byte, error) { return valueOf(root).doc.blocks.snapshot() },
		Restore:     s.journals.restore,
	}
}

// begin gives an entity its Value. For a root it also starts the document.
func (s *stages) begin(_ context.Context, e *pipestream.Entity) error {
	if e != e.Root {
		doc := valueOf(e.Root).doc
		e.Value = &stored{doc: doc, serial: doc.serials.Add(1)}
		return nil
	}
	profile, err := model.ParseProfile(e.Metadata[keyProfile])
	if err != nil {
		return invalid("%v", err)
	}
	// Pinning would refuse a bad name too, but only after the whole transfer.
	name := e.Metadata[keyName]
	if _, err := address.ParseRef(name); err == nil || len(name) > blockstore.MaxPinName {
		return invalid("a pin's name has at most %d bytes, and does not read as a CID", blockstore.MaxPinName)
	}
	doc := &document{profile: profile, blocks: s.journals.join(s.owner, e), entries: s.Index.begin()}
	e.Value = &stored{doc: doc, serial: doc.serials.Add(1)}
	return nil
}

// rehydrate joins an entity's children. They make a file if all are chunks and all are
// complete, and otherwise a folder.
func (s *stages) rehydrate(_ context.Context, e *pipestream.Entity, children []*pipestream.Entity) (err error) {
	v := valueOf(e)
	params := paramsOf(v.doc.profile)
	put := v.doc.blocks.put
	complete := slices.DeleteFunc(slices.Clone(children), func(c *pipestream.Entity) bool { return c.Status != pipestream.Complete })
	isNoChunk := func(c *pipestream.Entity) bool { return c.Chunk == nil || valueOf(c).isFolder }
	if e.Length == 0 && !v.isFolder && len(complete) == e.Children && !slices.ContainsFunc(complete, isNoChunk) {
		var parts []unixfs.Link
		parts, err = inOrder(complete)
		if err == nil {
			v.content, err = concatenate(params, parts, put)
		}
	} else {
		v.content, err = folderOf(e, complete, params, put)
		v.isFolder = true
	}
	for i := 0; i < len(children) && err == nil; i++ {
		err = v.doc.entries.add(entryOf(children[i], v.serial))
	}
	return err
}

// inOrder sorts chunks, which must cover their parent with no gap or overlap.
func inOrder(chunks []*pipestream.Entity) ([]unixfs.Link, error) {
	slices.SortFunc(chunks, func(a, b *pipestream.Entity) int { return cmp.Compare(a.Chunk.Index, b.Chunk.Index) })
	parts := make([]unixfs.Link, len(chunks))
	var offset int64
	for i, c := range chunks {
		if want := (pipestream.ChunkInfo{Total: uint32(len(chunks)), Index: uint32(i), Offset: offset}); *c.Chunk != want {
			return nil, invalid("entity %d is chunk %+v, where %+v belongs", c.ID, *c.Chunk, want)
		}
		parts[i] = valueOf(c).content
		offset += parts[i].Size
	}
	return parts, nil
}

// folderOf makes a folder of e's children. If e is a folder, they are named by their
// paths. Otherwise they are named by their IDs, and e's own bytes are "payload".
func folderOf(e *pipestream.Entity, children []*pipestream.Entity, params unixfs.Params, put unixfs.Put) (unixfs.Link, error) {
	v := valueOf(e)
	t := newTree()
	if e.Length > 0 {
		t.leaves["payload"] = v.payload
	}
	for _, c := range children {
		path := strconv.FormatUint(uint64(c.ID), 16)
		if v.isFolder {
			path = c.Metadata[keyPath]
		}
		if err := t.add(path, valueOf(c).content); err != nil {
			return unixfs.Link{}, err
		}
	}
	return t.build(params, put)
}

// index writes a document's headers. It runs before pin, so that a pinned document is
// never without them. They are not listed until the document has ended.
func (s *stages) index(_ context.Context, root *pipestream.Entity) error {
	v := valueOf(root)
	v.doc.summary = Document{
		URI:     pipestream.URI{Authority: s.Authority, Session: s.session, Entity: root.ID}.String(),
		Session: s.session, Doc: root.Doc, CID: v.content.CID.String(), Name: root.Metadata[keyName],
		Token: s.owner, Stored: time.Now().UTC(),
	}
	if err := v.doc.entries.add(entryOf(root, 0)); err != nil {
		return err
	}
	return v.doc.entries.commit(&v.doc.summary, s.Authority)
}

func (s *stages) pin(ctx context.Context, root *pipestream.Entity) error {
	v := valueOf(root)
	root.Result = []byte(v.doc.summary.CID)
	return v.doc.blocks.intake.Pin(ctx, v.content.CID, v.doc.summary.Name)
}

func (s *stages) notify(_ context.Context, root *pipestream.Entity) error {
	doc := valueOf(root).doc.summary
	s.Node.Logger().Info("stored a pushed document", "cid", doc.CID, "session", doc.Session, "entities", doc.Entities)
	s.webhook.enqueue(doc)
	return nil
}

// end releases a document's journal and draft, however the document has ended.
func (s *stages) end(root *pipestream.Entity) {
	v := valueOf(root)
	if v == nil {
		return
	}
	if err := v.doc.entries.end(root.Status == pipestream.Complete); err != nil && !errors.Is(err, blockstore.ErrClosed) {
		s.Node.Logger().Warn("the index of a failed push is left for later", "error", err)
	}
	s.journals.leave(v.doc.blocks)
	s.journals.sweep(s.quic.States)
}

// entryOf returns e's line in the index. parent is its parent's serial, or 0 for a root.
func entryOf(e *pipestream.Entity, parent uint64) entry {
	en := entry{Above: parent, Entity: Entity{
		Scopes: e.Scopes, ID: e.ID, Parent: e.Parent, Status: e.Status.String(), Children: e.Children,
		Layer: e.Layer, ContentType: e.ContentType, Length: e.Length, Metadata: e.Metadata, Chunk: e.Chunk,
		Ownership: e.Ownership, Storage: e.Storage,
	}}
	if parent == 0 { // a root is indexed just before it completes
		en.Status = pipestream.Complete.String()
	} else if e.Status != pipestream.Complete {
		en.Storage = nil // it may have failed for holding an unwrapped key, which must not be stored
		return en
	}
	v := valueOf(e)
	en.Serial = v.serial
	en.CID = v.content.CID.String()
	en.PayloadCID = v.payload.CID.String()
	return en
}
