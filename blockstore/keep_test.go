package blockstore

import "testing"

func TestGCLeavesWhatIsBeneathAKeptRootUntilItsJobEnds(t *testing.T) {
	t.Parallel()
	s := open(t, t.TempDir(), Options{})
	leaves, other := rawBlocks(1, 3, 100), rawBlock(99, 100)
	absent, present := parent(leaves[0]), parent(leaves[1], leaves[2])
	root := parent(absent, present)
	write(t, s, root, present, leaves[1], leaves[2], other)
	job := s.Begin()
	job.Keep(root.cid)
	_, err := s.GC(t.Context())
	must(t, err)
	wantHeld(t, s, root, present, leaves[1], leaves[2])
	wantGone(t, s, other)

	job.End()
	_, err = s.GC(t.Context())
	must(t, err)
	wantGone(t, s, root, present, leaves[1], leaves[2])
}
