package tensorswap

import (
	"bytes"
	"log/slog"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/tensorswap/tswap/internal/provider"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/tensorswap/internal/message"
)

type takesAll struct{}

func (takesAll) Put(peer.ID, *wire.Gradient) (bool, error) { return true, nil }

func TestTheSignatureCoversEveryFieldAndTheRecipient(t *testing.T) {
	ours, theirs := hosts(t)
	server := provider.New(provider.Config{PeerLimit: func(peer.ID, ma.Multiaddr) int64 { return 0 }})
	defer New(theirs, Config{Inbox: takesAll{}, Server: server, Log: slog.New(slog.DiscardHandler)}).Close()
	s, err := ours.NewStream(t.Context(), theirs.ID(), Protocol)
	if err != nil {
		t.Fatal(err)
	}
	d := &draft{t, s, message.NewReader(s, nil)}
	d.send(&message.Hello{Features: featureGradients})
	d.next()

	// sealed returns a gradient as it is signed for a recipient.
	sealed := func(to peer.ID) (*message.Seal, *message.Gradient) {
		frames, err := (&Wire{host: ours}).seal(to, &wire.Gradient{
			Round: "1", Name: "w", Count: 1, DType: "F16", Shape: []int64{1}, Data: []byte{1, 2}, BatchSize: 1, Time: time.Now(),
		})
		if err != nil {
			t.Fatal(err)
		}
		r := message.NewReader(bytes.NewReader(frames), nil)
		seal, _ := r.Next()
		g, _ := r.Next()
		return seal.(*message.Seal), g.(*message.Gradient)
	}
	expect := func(what string, want uint8, sent ...message.Message) {
		d.send(sent...)
		if r := d.next().(*message.Receipt); r.Status != want {
			t.Errorf("%s: %+v", what, r)
		}
	}
	seal, g := sealed(theirs.ID())
	expect("untouched", message.Stored, seal, g)
	expect("without a seal", message.Refused, g)
	seal, g = sealed(ours.ID())
	expect("sealed for another", message.Refused, seal, g)
	for field, change := range map[string]func(){
		"count": func() { seal.Count++ }, "content": func() { seal.Content = id("other") },
		"id": func() { g.ID += "x" }, "data": func() { g.Data[0]++ }, "shape": func() { g.Shape = nil }, "dtype": func() { g.DType = "BF16" },
		"checksum": func() { g.Checksum++ }, "rate": func() { g.Metadata.LearningRate++ },
		"batch": func() { g.Metadata.BatchSize++ }, "time": func() { g.Metadata.Timestamp++ },
	} {
		seal, g = sealed(theirs.ID())
		change()
		expect("with another "+field, message.Refused, seal, g)
	}
}
