package control

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/errkind"
	"github.com/tensorswap/tswap/cmd/tswap/internal/hub"
	"github.com/tensorswap/tswap/internal/system/repo"
	"github.com/tensorswap/tswap/node"
)

// hubProgressEvery is how often a download from a hub is reported.
const hubProgressEvery = 250 * time.Millisecond

// addFromHub is Add for a path that names a model on a hub. The hub and the token are the
// caller's: the daemon's own are never used.
func addFromHub(ctx context.Context, s *Server, in AddRequest, note func(node.Progress)) (added node.Added, err error) {
	client, err := hub.New(in.HubEndpoint, in.HubToken)
	if err != nil {
		return added, errkind.Invalid("%v", err)
	}
	model, err := client.ParseRepo(in.Path)
	if err != nil {
		return added, errkind.Invalid("%v", err)
	}
	if in.InPlace {
		return added, errkind.Invalid("a model from a hub cannot be added in place")
	}
	in.Name = cmp.Or(in.Name, model.ID)
	in.Progress = note
	err = client.Import(ctx, hub.Import{
		Model: model,
		Into:  repo.Dir(s.Node.Repo()),
		Watch: func(total int64, download func(*atomic.Int64) error) error {
			var done atomic.Int64
			ended := make(chan error, 1)
			go func() { ended <- download(&done) }()
			for {
				select {
				case err := <-ended:
					return err
				case <-time.After(hubProgressEvery):
					note(node.Progress{Done: done.Load(), Total: total, Note: "downloading from the hub"})
				}
			}
		},
		Add: func(folder string) (err error) {
			added, err = s.Node.Add(ctx, folder, in.AddOptions)
			return err
		},
	})
	return added, err
}
