package bitswap_test

import (
	"fmt"

	"github.com/tensorswap/tswap/bitswap"
)

// A node offers these, in this order, to a peer that has no TensorSwap.
func ExampleProtocols() {
	fmt.Println(bitswap.Protocols())
	// Output: [/ipfs/bitswap/1.2.0 /ipfs/bitswap/1.1.0 /ipfs/bitswap/1.0.0 /ipfs/bitswap]
}
