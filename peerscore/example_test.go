package peerscore_test

import (
	"fmt"
	"time"

	"github.com/tensorswap/tswap/peerscore"
)

func ExampleTable() {
	var table peerscore.Table
	now := time.Now()
	for range 5 {
		table.Failure("peer", "no answer", now)
	}
	fmt.Println(table.Status("peer", now).Breaker)

	now = now.Add(10 * time.Second)
	fmt.Println(table.Status("peer", now).Breaker)

	table.Success("peer", 1<<20, now)
	fmt.Println(table.Status("peer", now).Breaker)
	// Output:
	// open
	// half-open
	// closed
}
