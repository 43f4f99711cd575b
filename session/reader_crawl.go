package session

import (
	"bytes"
	"context"
	"fmt"
	"sync"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/dag"
)

const (
	// crawlAhead is how many blocks one crawl keeps wanted.
	crawlAhead = 2048
	// maxPinned bounds the blocks of one DAG: 16 TiB in leaves of 1 MiB.
	maxPinned = 1 << 24
)

// crawl fetches blocks as the links to them are found, many at a time, so that
// no level of a DAG and no file waits for another.
type crawl struct {
	s    *Session
	wake chan struct{}

	mu sync.Mutex
	// Blocks that may have links go first, so that the queue never runs dry.
	nodes, leaves []func() *request
	outstanding   int
}

func (s *Session) newCrawl() *crawl { return &crawl{s: s, wake: make(chan struct{}, 1)} }

// follow queues a link. Its request is made only when its turn comes, since a
// crawl may know of a million links.
func (c *crawl) follow(l dag.Link, prepare func(*request)) {
	build := func() *request {
		req := &request{cid: l.CID, size: nodeSize, urgency: c.s.opts.Urgency}
		if l.Tsize > 0 && l.Tsize <= dag.MaxBlockSize {
			req.size = int(l.Tsize)
		}
		req.urgency.Dependents = mayBranch(l)
		prepare(req)
		return req
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if mayBranch(l) {
		c.nodes = append(c.nodes, build)
	} else {
		c.leaves = append(c.leaves, build)
	}
}

// mayBranch reports whether a link weighs too much to be one block, or is of
// unknown weight.
func mayBranch(l dag.Link) bool {
	return l.CID.Type() != cid.Raw && (l.Tsize == 0 || l.Tsize > 1<<20+leafOverhead)
}

// run returns when every link that was followed has been handled.
func (c *crawl) run() error {
	for {
		build, idle := c.next()
		if idle {
			return context.Cause(c.s.ctx)
		}
		if build == nil {
			if err := c.s.await(c.wake); err != nil {
				return err
			}
			continue
		}
		req := build()
		handle := req.handle
		req.handle = func(block []byte) error {
			err := handle(block)
			if err == nil {
				c.handled()
			}
			return err
		}
		if err := c.s.submit(req); err != nil {
			return c.s.fail(err)
		}
	}
}

// next takes a link off the queue. It returns nil if there is none or too many are
// outstanding, and idle if the crawl is complete.
func (c *crawl) next() (build func() *request, idle bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	queue := &c.nodes
	if len(c.nodes) == 0 {
		queue = &c.leaves
	}
	if len(*queue) == 0 || c.outstanding >= crawlAhead {
		return nil, c.outstanding == 0
	}
	build = (*queue)[0]
	(*queue)[0] = nil
	*queue = (*queue)[1:]
	c.outstanding++
	return build, false
}

func (c *crawl) handled() {
	c.mu.Lock()
	c.outstanding--
	c.mu.Unlock()
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// Blocks fetches every block that root leads to, through dag-pb, dag-cbor and
// dag-json links, and calls each once for each, concurrently. each must not keep
// the bytes.
func (s *Session) Blocks(root cid.Cid, each func(cid.Cid, []byte) error) error {
	var (
		c      = s.newCrawl()
		mu     sync.Mutex
		seen   = map[cid.Cid]struct{}{root: {}}
		follow func(dag.Link)
	)
	visit := func(from cid.Cid, block []byte) error {
		links, err := dag.Links(from, block)
		if err != nil {
			return err
		}
		if from == root {
			s.Expect(weight(links) + int64(len(block)))
		}
		s.Advance(int64(len(block)))
		if err := each(from, block); err != nil {
			return err
		}
		mu.Lock()
		defer mu.Unlock()
		for _, l := range links {
			if _, ok := seen[l.CID]; !ok {
				seen[l.CID] = struct{}{}
				follow(l)
			}
		}
		if len(seen) > maxPinned {
			return fmt.Errorf("%w: more than %d blocks", ErrMalformed, maxPinned)
		}
		return nil
	}
	follow = func(l dag.Link) {
		c.follow(l, func(req *request) {
			req.handle = func(block []byte) error { return visit(req.cid, block) }
		})
	}
	follow(dag.Link{CID: root})
	return c.run()
}

// weight adds up what links claim to weigh.
func weight(links []dag.Link) (total int64) {
	const most = 1 << 62
	for _, l := range links {
		total = min(total+int64(min(l.Tsize, most-1)), most)
	}
	return total
}

// Block fetches one block.
func (s *Session) Block(c cid.Cid) ([]byte, error) {
	var block []byte
	done := make(chan struct{})
	u := s.opts.Urgency
	u.Dependents = true
	err := s.submit(&request{cid: c, size: nodeSize, urgency: u, handle: func(b []byte) error {
		block = bytes.Clone(b)
		s.recent.put(c, b)
		close(done)
		return nil
	}})
	if err == nil {
		err = s.await(done)
	}
	if err != nil {
		return nil, err
	}
	return block, nil
}
