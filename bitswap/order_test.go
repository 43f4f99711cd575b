package bitswap

import (
	"fmt"
	"math"
	"slices"
	"testing"

	pb "github.com/ipfs/boxo/bitswap/message/pb"
	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/go-cid"
	format "github.com/ipfs/go-ipld-format"
)

func leaf(i int) cid.Cid { return merkledag.NewRawNode(fmt.Append(nil, i)).Cid() }

func sendParent(t *testing.T, o *linkOrder, leaves ...int) {
	parent := new(merkledag.ProtoNode)
	for _, i := range leaves {
		if err := parent.AddRawLink("", &format.Link{Cid: leaf(i)}); err != nil {
			t.Fatal(err)
		}
	}
	o.sending(parent.Cid(), parent.RawData())
}

// ranks numbers wants for the leaves as boxo would, and returns each one's rank after restore.
func ranks(o *linkOrder, leaves ...int) (out []int32) {
	var entries []*pb.Message_Wantlist_Entry
	for n, i := range leaves {
		entries = append(entries, &pb.Message_Wantlist_Entry{Block: leaf(i).Bytes(), Priority: math.MaxInt32 - int32(n)})
	}
	o.restore(entries)
	for _, e := range entries {
		out = append(out, math.MaxInt32-e.GetPriority())
	}
	return out
}

func TestAWantWithNoKnownParentKeepsItsRank(t *testing.T) {
	var o linkOrder
	sendParent(t, &o, 0, 1, 0)
	sendParent(t, &o, 2)
	if got := ranks(&o, 2, 99, 1, 0); !slices.Equal(got, []int32{3, 1, 2, 0}) {
		t.Errorf("the ranks are %v", got)
	}
}

func TestOldLinksAreForgotten(t *testing.T) {
	var o linkOrder
	sendParent(t, &o, 0, 1)
	for round := range 3 {
		wide := make([]int, maxPlaces+100)
		for i := range wide {
			wide[i] = 2 + round*len(wide) + i
		}
		sendParent(t, &o, wide...)
		if remembered := ranks(&o, 1, 0)[0] == 1; remembered != (round == 0) {
			t.Errorf("after %d wide nodes, remembered is %v", round+1, remembered)
		}
		if held := len(o.recent) + len(o.older); held > 2*maxPlaces {
			t.Errorf("%d links are held", held)
		}
	}
}
