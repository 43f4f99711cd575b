// Openstore opens and closes the block store in the folder that its argument names.
package main

import (
	"log"
	"os"

	"github.com/tensorswap/tswap/blockstore"
)

func main() {
	store, err := blockstore.Open(os.Args[1], blockstore.Options{})
	if err != nil {
		log.Fatal(err)
	}
	if err := store.Close(); err != nil {
		log.Fatal(err)
	}
}
