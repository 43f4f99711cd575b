package tensorswap_test

import (
	"fmt"

	"github.com/tensorswap/tswap/tensorswap"
)

// The result is for node.Config's Compression field.
func ExampleParseCompression() {
	for _, name := range []string{"auto", "zstd"} {
		setting, err := tensorswap.ParseCompression(name)
		fmt.Printf("%q %v\n", setting, err)
	}
	// Output:
	// "auto" <nil>
	// "" unknown compression "zstd"; choose auto, on or off
}
