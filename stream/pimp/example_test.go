package pimp_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/tensorswap/tswap/stream/pimp"
)

func Example() {
	anyone := func(*http.Request) error { return nil }
	buffer, err := pimp.NewBuffer(new(pimp.MemoryStore), anyone, pimp.Config{})
	if err != nil {
		log.Panic(err)
	}
	defer buffer.Close()
	sender := &pimp.Sender{Buffer: buffer, Accept: func(_ *http.Request, _ string, payload json.RawMessage) (pimp.Task, error) {
		return pimp.Task{
			Metadata: pimp.Metadata{ContentType: "text/plain", ContentEncoding: pimp.Identity},
			Run: func(_ context.Context, w io.Writer) error {
				_, err := fmt.Fprintf(w, "you asked for %s", payload)
				return err
			},
		}, nil
	}}
	defer sender.Close()
	routes := http.NewServeMux()
	routes.Handle("/pimp/", buffer)
	routes.Handle("/trigger", sender)
	server := httptest.NewTLSServer(routes)
	defer server.Close()

	ctx, client, job := context.Background(), pimp.Client{Transport: server.Client().Transport}, pimp.NewJob(server.URL)
	if err := client.Register(ctx, job); err != nil {
		log.Panic(err)
	}
	if err := client.Trigger(ctx, server.URL+"/trigger", job, map[string]int{"layer": 7}); err != nil {
		log.Panic(err)
	}
	payload, err := client.Open(ctx, job)
	if err == nil {
		_, err = io.Copy(os.Stdout, payload)
	}
	if err != nil {
		log.Panic(err)
	}
	// Output: you asked for {"layer":7}
}
