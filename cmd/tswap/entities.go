package main

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/pipestream"
)

func (a *app) entities() *cobra.Command {
	var (
		q     pipestream.Query
		quiet bool
	)
	cmd := &cobra.Command{
		Use:   "entities [SESSION|DOC|CID|URI]",
		Short: "List the documents that PipeStream has stored, or their entities",
		Long: `With no argument, list the documents that came through the PipeStream door and are
still pinned. Given a session, a document's ID or CID, or a pipestream:// URI,
list the entities there, each with its CID. --json shows their whole headers.

` + aboutDoors,
		Example: `  tswap entities
  tswap entities run-7 --json
  tswap cat $(tswap entities -q pipestream://192.0.2.1:4750/run-7/1.2/3)`,
		Args: takes("[WHICH]"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 {
				q.Match = args[0]
			}
			return a.call(cmd, offline, func(ctx context.Context, c *control.Client) (err error) {
				found := foundEntities{Entities: []pipestream.Entity{}}
				found.Documents, err = control.Entities.Call(ctx, c, q, func(e pipestream.Entity) { found.Entities = append(found.Entities, e) })
				if err != nil {
					return err
				}
				slices.SortStableFunc(found.Entities, func(a, b pipestream.Entity) int {
					return cmp.Or(cmp.Compare(a.Session, b.Session), cmp.Compare(a.Doc, b.Doc), slices.Compare(a.Scopes, b.Scopes), cmp.Compare(a.ID, b.ID))
				})
				return a.print(found, func() error { return a.printEntities(found, quiet) })
			})
		},
	}
	cmd.Flags().StringVar(&q.Session, "session", "", "only those of the session with this `ID`")
	cmd.Flags().StringVar(&q.Doc, "doc", "", "only those of the document with this `ID`")
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "print the CIDs alone")
	return cmd
}

type foundEntities struct {
	control.Documents
	Entities []pipestream.Entity `json:"entities"`
}

// printEntities prints the entities that were found or, if none were asked for, the
// documents.
func (a *app) printEntities(found foundEntities, quiet bool) error {
	docs := found.Documents.Documents
	switch {
	case quiet:
		return a.lines(found.cids())
	case len(found.Entities) == 0:
		return table(a, "SESSION DOCUMENT CID ENTITIES STORED", docs, func(d pipestream.Document) []string {
			return []string{d.Session, d.Doc, d.CID, strconv.Itoa(d.Entities), d.Stored.Local().Format(time.DateOnly)}
		})
	default:
		return table(a, "URI CID LAYER PAYLOAD WHAT", found.Entities, func(e pipestream.Entity) []string {
			return []string{e.URI, cmp.Or(e.CID, e.Status), strconv.Itoa(int(e.Layer)), size(e.Length), e.Label()}
		})
	}
}

func (found foundEntities) cids() []string {
	var cids []string
	if len(found.Entities) == 0 {
		for _, d := range found.Documents.Documents {
			cids = append(cids, d.CID)
		}
	}
	for _, e := range found.Entities {
		if e.CID != "" {
			cids = append(cids, e.CID)
		}
	}
	return cids
}
