package session_test

import (
	"context"
	"fmt"
	"os"

	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/session"
)

// Every fetch of a node is a session, whose events the node passes on.
func ExampleEvent() {
	repo, err := os.MkdirTemp("", "example")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(repo)
	n, err := node.New(node.Config{Repo: repo, Network: node.Private, Offline: true})
	if err != nil {
		panic(err)
	}
	defer n.Close()

	events := n.Watch(context.Background())
	// An identity CID holds its own bytes, so no peer is needed.
	if _, err := n.Pin(context.Background(), "bafkqaatine", node.PinOptions{}); err != nil {
		panic(err)
	}
	for e := range events {
		if e.Kind == session.SessionCompleted {
			fmt.Println(e.Stats.BlocksReceived, "received,", e.Stats.BlocksReused, "reused")
			break
		}
	}
	// Output: 0 received, 1 reused
}
