package node_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/tensorswap/tswap/node"
)

// A safetensors file with two tensors, and a folder to work in.
func exampleModel() (dir, path string) {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	header := `{"lm_head.weight":{"dtype":"U8","shape":[4],"data_offsets":[0,4]},` +
		`"embed_tokens.weight":{"dtype":"U8","shape":[2,3],"data_offsets":[4,10]}}`
	file := append([]byte{byte(len(header)), 0, 0, 0, 0, 0, 0, 0}, header+"headembeds"...)
	path = filepath.Join(dir, "model.safetensors")
	if err := os.WriteFile(path, file, 0o644); err != nil {
		log.Fatal(err)
	}
	return dir, path
}

func exampleNode(repo string) *node.Node {
	n, err := node.New(node.Config{Repo: repo, Network: node.Private, Listen: []string{"/ip4/127.0.0.1/tcp/0"}})
	if err != nil {
		log.Fatal(err)
	}
	return n
}

// One node shares a model, and another fetches it by CID.
func Example() {
	ctx := context.Background()
	dir, model := exampleModel()
	defer os.RemoveAll(dir)

	seeder := exampleNode(filepath.Join(dir, "seeder"))
	defer seeder.Close()
	added, err := seeder.Add(ctx, model, node.AddOptions{InPlace: true})
	if err != nil {
		panic(err)
	}

	fetcher := exampleNode(filepath.Join(dir, "fetcher"))
	defer fetcher.Close()
	got, err := fetcher.Get(ctx, added.CID, node.GetOptions{
		FetchOptions: node.FetchOptions{From: seeder.Addrs()},
		Output:       filepath.Join(dir, "copy.safetensors"),
	})
	if err != nil {
		panic(err)
	}
	fmt.Println(added.Tensors, "tensors,", got.Bytes, "bytes, over", got.Peers[0].Protocol)
	// Output: 2 tensors, 157 bytes, over /ipfs/tensorswap/1.0.0
}

func ExampleNode_Tensors() {
	ctx := context.Background()
	dir, model := exampleModel()
	defer os.RemoveAll(dir)
	n := exampleNode(filepath.Join(dir, "repo"))
	defer n.Close()
	added, err := n.Add(ctx, model, node.AddOptions{})
	if err != nil {
		panic(err)
	}

	rules := []node.Rule{{Tensors: "lm_head.*", After: []string{"embed_tokens.*"}}}
	for tensor, err := range n.Tensors(ctx, added.CID, node.TensorsOptions{Rules: rules}) {
		if err != nil {
			panic(err)
		}
		fmt.Printf("%s %v %q\n", tensor.Name, tensor.Shape, tensor.Data)
	}
	// Output:
	// embed_tokens.weight [2 3] "embeds"
	// lm_head.weight [4] "head"
}
