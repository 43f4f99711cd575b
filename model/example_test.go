package model_test

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/tensorswap/tswap/model"
)

var exampleFile = []byte("\x69\x00\x00\x00\x00\x00\x00\x00" +
	`{"a":{"dtype":"U8","shape":[3],"data_offsets":[0,3]},"b":{"dtype":"U8","shape":[2],"data_offsets":[3,5]}}` + "abcde")

func ExampleParse() {
	layout, err := model.Parse(bytes.NewReader(exampleFile), int64(len(exampleFile)))
	if err != nil {
		log.Fatal(err)
	}
	for _, t := range layout.Tensors {
		fmt.Println(layout.Format, t.Name, t.DType, t.Shape, "at", t.Offset)
	}
	// Output:
	// safetensors a U8 [3] at 113
	// safetensors b U8 [2] at 116
}

func ExampleImport() {
	folder, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(folder) }()
	path := filepath.Join(folder, "model.safetensors")
	if err := os.WriteFile(path, exampleFile, 0o644); err != nil {
		log.Panic(err)
	}

	// Dropping the blocks computes the CID alone.
	drop := func(model.Block) error { return nil }
	imported, err := model.Import(context.Background(), path, drop, model.ImportOptions{})
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(imported.Tensors, "tensors in", imported.CID)
	// Output: 2 tensors in bafybeicnocca5l2sjvevk4qydxmlllesxxbxbxikswxh42y62b2v7md2e4
}
