package pipestream

import (
	"bytes"
	"compress/flate"
	"context"
	"encoding/json"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/tensorswap/tswap/cmd/tswap/internal/errkind"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/pipestream"
)

// Query chooses documents, and entities within them.
type Query struct {
	// Match is a URI, a session, a document's ID or a document's CID.
	Match   string `json:"match,omitempty"`
	Session string `json:"session,omitempty"`
	Doc     string `json:"doc,omitempty"`
}

// Find returns the documents that q matches, oldest first, and calls visit with each
// entity that it matches, parents first. An empty q matches all documents and no
// entity. Any other that matches nothing fails with fs.ErrNotExist.
func (x *Index) Find(ctx context.Context, q Query, visit func(Entity)) ([]Document, error) {
	var uri pipestream.URI
	if strings.Contains(q.Match, "://") {
		var err error
		if uri, err = pipestream.ParseURI(q.Match); err != nil {
			return nil, fmt.Errorf("%w: %w", node.ErrInvalid, err)
		}
	}
	_ = x.Sweep() // it fails on a full disk, and the listing is right without it
	live, _, err := x.classify()
	if err != nil {
		return nil, err
	}
	slices.SortFunc(live, func(a, b summary) int { return a.Stored.Compare(b.Stored) })
	docs := []Document{}
	for _, s := range live {
		matches := s.Session == uri.Session || slices.Contains([]string{"", s.Session, s.Doc, s.CID}, q.Match)
		if !matches || q.Session != "" && q.Session != s.Session || q.Doc != "" && q.Doc != s.Doc {
			continue
		}
		found := q == Query{}
		if !found {
			err = x.read(ctx, s, func(e Entity) {
				if uri.Scopes == nil || slices.Equal(uri.Scopes, e.Scopes) && (uri.Entity == 0 || uri.Entity == e.ID) {
					found = true
					visit(e)
				}
			})
		}
		if err != nil {
			return nil, fmt.Errorf("read the entities of %s: %w", s.CID, err)
		}
		if found {
			docs = append(docs, s.Document)
		}
	}
	if len(docs) == 0 && q != (Query{}) {
		return nil, errkind.New(fs.ErrNotExist, "no entity of a pinned document matches; `tswap entities` lists the documents")
	}
	return docs, nil
}

// read goes through a document's entries backwards, which puts parents first, and
// passes over those beneath an entity that did not complete.
func (x *Index) read(ctx context.Context, s summary, visit func(Entity)) error {
	complete := map[uint64]bool{0: true}
	for i := s.Pages - 1; i >= 0 && ctx.Err() == nil; i-- {
		page, err := x.store.Meta(pageKey(pageKeys, s.key, i))
		if err != nil {
			return err
		}
		var entries []entry
		for d := json.NewDecoder(flate.NewReader(bytes.NewReader(page))); d.More(); {
			entries = append(entries, entry{})
			if err := d.Decode(&entries[len(entries)-1]); err != nil {
				return err
			}
		}
		for _, e := range slices.Backward(entries) {
			if !complete[e.Above] {
				continue
			}
			if e.Children > 0 {
				complete[e.Serial] = true
			}
			e.Session = s.Session
			e.Doc = s.Doc
			e.Scopes = append([]uint16{}, e.Scopes...)
			e.URI = pipestream.URI{Authority: s.Authority, Session: s.Session, Scopes: e.Scopes, Entity: e.ID}.String()
			visit(e.Entity)
		}
	}
	return context.Cause(ctx)
}
