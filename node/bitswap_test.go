package node_test

import (
	"cmp"
	"io"
	"math"
	"slices"
	"testing"

	"github.com/ipfs/boxo/bitswap/message"
	pb "github.com/ipfs/boxo/bitswap/message/pb"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/bitswap"
	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/model"
)

func TestWantsThatAreOnlyNumberedAreServedInTheFilesOrder(t *testing.T) {
	t.Parallel()
	file := importBlocks(t, tree{"": random(1, 6*256*kib)}, model.UnixFSV0)
	leaves := must(dag.Links(file.root, file.data[file.root]))
	asked := []int{4, 1, 5, 0, 3, 2}
	for name, c := range map[string]struct {
		first int32
		want  []int
	}{
		"kubo's countdown":  {math.MaxInt32 - 1, []int{0, 1, 2, 3, 4, 5}},
		"chosen priorities": {100, asked},
	} {
		t.Run(name, func(t *testing.T) {
			seeder, client, version := newPuppet(t, file, script{bitswap: true}), newHost(t), bitswap.Protocols()[0]
			answered := make(chan struct{}, 8)
			client.SetStreamHandler(version, func(s network.Stream) {
				answered <- struct{}{}
				_, _ = io.Copy(io.Discard, s)
			})
			must(0, client.Connect(t.Context(), *must(peer.AddrInfoFromString(seeder.Addrs()[0]))))
			stream := must(client.NewStream(t.Context(), seeder.host.ID(), version))
			ask := func(cids ...cid.Cid) {
				m := message.New(false)
				for i, block := range cids {
					m.AddEntry(block, c.first-int32(i), pb.Message_Wantlist_Block, true)
				}
				must(0, m.ToNetV1(stream))
			}
			pick := func(order []int) (cids []cid.Cid) {
				for _, i := range order {
					cids = append(cids, leaves[i].CID)
				}
				return cids
			}
			ask(file.root)
			<-answered
			ask(pick(asked)...)

			var wanted []wire.Request
			eventually(t, "every want is queued", func() bool { wanted, _ = seeder.log(); return len(wanted) == 1+len(leaves) })
			var got []cid.Cid
			for _, w := range wanted[1:] {
				got = append(got, w.CID)
			}
			ranked := slices.IsSortedFunc(wanted[1:], func(a, b wire.Request) int { return cmp.Compare(b.Urgency.Priority, a.Urgency.Priority) })
			if !slices.Equal(got, pick(c.want)) || !ranked {
				t.Errorf("the wants were queued as %v, not as %v", wanted[1:], pick(c.want))
			}
		})
	}
}
