package ocapn_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"strings"

	"github.com/tensorswap/tswap/stream/ocapn"
)

func Example() {
	ctx := context.Background()
	near, far := net.Pipe()

	// One side offers an object whose method returns a source of bytes.
	library := &ocapn.Object{Name: "Library", Methods: map[string]ocapn.Method{
		"open": func(_ context.Context, args []any) (any, error) {
			return ocapn.NewSource(func(context.Context) (io.ReadCloser, error) {
				return io.NopCloser(strings.NewReader(fmt.Sprint("the weights of ", args))), nil
			}), nil
		},
	}}
	server := ocapn.NewConn(ctx, far, library, ocapn.Config{})
	defer server.Close()

	// The other calls it, and reads with eight chunks asked for ahead.
	client := ocapn.NewConn(ctx, near, nil, ocapn.Config{})
	defer client.Close()
	remote, err := client.Bootstrap(ctx)
	if err != nil {
		log.Print(err)
		return
	}
	source, err := remote.Call(ctx, "open", "layer", 7)
	if err != nil {
		log.Print(err)
		return
	}
	text, err := io.ReadAll(ocapn.ReadBytes(ctx, source.(*ocapn.Ref), 8))
	fmt.Println(string(text), err)
	// Output: the weights of [layer 7] <nil>
}
