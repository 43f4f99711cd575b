package blockstore_test

import (
	"context"
	"fmt"
	"log"
	"os"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore"
)

func Example() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	dir, err := os.MkdirTemp("", "blocks")
	check(err)
	defer func() { check(os.RemoveAll(dir)) }()
	store, err := blockstore.Open(dir, blockstore.Options{})
	check(err)
	defer func() { check(store.Close()) }()

	// A job keeps its blocks from GC until they are pinned.
	job := store.Begin()
	write := func(data string) cid.Cid {
		c := cid.NewCidV1(cid.Raw, blocks.NewBlock([]byte(data)).Multihash())
		check(job.Write(c, []byte(data)))
		return c
	}
	weights := write("weights")
	write("scratch")
	check(store.Pin(blockstore.Pin{CID: weights, Name: "model"}))
	job.End()

	result, err := store.GC(context.Background())
	check(err)
	data, err := store.Read(weights, nil)
	check(err)
	fmt.Printf("collected %d block and kept %q\n", result.Blocks, data)
	// Output: collected 1 block and kept "weights"
}
