package hub

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/tensorswap/tswap/internal/system/repo"
)

// Import is one model's way from a hub into a repo.
type Import struct {
	Model Repo
	Into  repo.Dir
	// Watch runs download, which counts into done the bytes that it has of total.
	Watch func(total int64, download func(done *atomic.Int64) error) error
	// Add adds the folder that was downloaded.
	Add func(folder string) error
}

// Import downloads a model into the repo's spool, and adds it from there. The folder stays
// until that has worked, so that the same import resumes.
func (c *Client) Import(ctx context.Context, im Import) error {
	spool, err := c.fillSpool(ctx, im)
	if err != nil {
		return fmt.Errorf("add %s%s: %w", scheme, im.Model.ID, err)
	}
	defer spool.Close()
	if err := im.Add(spool.Path); err != nil {
		return err
	}
	return spool.Remove()
}

func (c *Client) fillSpool(ctx context.Context, im Import) (*Spool, error) {
	snapshot, err := c.Snapshot(ctx, im.Model)
	if err != nil {
		return nil, err
	}
	spool, err := OpenSpool(im.Into, snapshot)
	if err != nil {
		return nil, err
	}
	err = spool.CheckSpace(snapshot)
	if err == nil {
		err = im.Watch(snapshot.Size(), func(done *atomic.Int64) error { return c.Download(ctx, snapshot, spool.Path, done) })
	}
	if err != nil {
		_ = spool.Close()
		return nil, err
	}
	return spool, nil
}
