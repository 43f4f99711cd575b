package aqueduct

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/doortest"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/stream/aqueduct"
)

type fixture struct{ *doortest.Fixture }

func newFixture(t *testing.T, originLimit int64) *fixture {
	return &fixture{doortest.New(t, doortest.Serving("aqueduct", true, Serve), originLimit)}
}

func (c *fixture) ask(secret string, q request, attach ...aqueduct.End) {
	_, err := ask(c.Context(), c.Remote(secret), q, attach...)
	c.Check(err)
}

// writeTensors writes a safetensors file with size random bytes, and returns it.
func (c *fixture) writeTensors(path, header string, size int) []byte {
	file := append(binary.LittleEndian.AppendUint64(nil, uint64(len(header))), header...)
	file = append(file, make([]byte, size)...)
	_, _ = rand.NewChaCha8([32]byte{}).Read(file[len(file)-size:])
	c.Check(os.WriteFile(path, file, 0o644))
	return file
}

func TestEachTensorHasAChannelThatCanBeCancelledAlone(t *testing.T) {
	t.Parallel()
	const unwanted = 96 << 20
	c := newFixture(t, 0)
	path := filepath.Join(c.TempDir(), "model.safetensors")
	header := `{"layers.0":{"dtype":"U8","shape":[3000000],"data_offsets":[0,3000000]},` +
		`"layers.1":{"dtype":"U8","shape":[100663296],"data_offsets":[3000000,103663296]},` +
		`"layers.2":{"dtype":"U8","shape":[100],"data_offsets":[103663296,103663396]},` +
		`"layers.3":{"dtype":"U8","shape":[2000000],"data_offsets":[103663396,105663396]}}`
	file := c.writeTensors(path, header, 105663396)

	replies := aqueduct.NewReceiver()
	progress := aqueduct.NewReceiver()
	c.ask(c.ReadToken, request{Op: "pull", Ref: c.Share(path, model.TensorV1)}, replies, progress)
	var whole []string
	for {
		r, channel, err := nextReply(c.Context(), replies)
		if errors.Is(err, io.EOF) {
			break
		}
		c.Check(err)
		content := &channelReader{ctx: c.Context(), from: channel}
		switch p := r.Part; {
		case p == nil || p.Tensor == "layers.2":
			channel.Close()
		case p.Tensor == "layers.1":
			_, err := content.Read(make([]byte, 1))
			c.Check(err)
			channel.Close()
		default:
			got, err := io.ReadAll(content)
			c.Check(err)
			if !bytes.Equal(got, file[p.Offset:][:p.Size]) {
				t.Errorf("%+v differs", p)
			}
			whole = append(whole, p.Tensor)
		}
	}
	if got := strings.Join(whole, ","); got != ",layers.0,layers.3" {
		t.Errorf("the header and these tensors came whole: %q", got)
	}
	if fetched := c.Node.Traffic().BytesReceived; fetched > unwanted*3/4 {
		t.Errorf("the node fetched %d MiB, so cancelling saved little", fetched>>20)
	}

	var last progressReport
	m, err := progress.Recv(c.Context())
	for err == nil {
		c.Check(json.Unmarshal(m.Payload, &last))
		m, err = progress.Recv(c.Context())
	}
	// Any one datagram may be lost, even on loopback.
	if !errors.Is(err, io.EOF) || last.Done <= 0 || last.Done > last.Total || last.Total != int64(len(file)) {
		t.Errorf("progress ended at %+v, with %v", last, err)
	}
}

func TestClosingTheRepliesStopsThatPullAlone(t *testing.T) {
	t.Parallel()
	c := newFixture(t, doortest.SlowOrigin)
	to := c.Remote(c.ReadToken)
	conn, entry, err := aqueduct.Dial(c.Context(), to.Address, aqueduct.Config{TLS: to.TLSConfig(), Headers: aqueduct.Headers{{Key: tokenHeader, Value: c.ReadToken}}})
	c.Check(err)
	defer conn.Close()
	replies := aqueduct.NewReceiver()
	_, err = sendJSON(c.Context(), entry, request{Op: "pull", Ref: c.Share(c.Folder(32<<20), model.TensorV1)}, replies)
	c.Check(err)
	c.Until("it is under way", func() bool { return c.Node.Traffic().BytesReceived > 1<<20 && c.Fetching() })
	replies.Close()
	c.Until("the fetch behind it stops", func() bool { return !c.Fetching() })
	if got := c.Node.Traffic().BytesReceived; got > 16<<20 {
		t.Errorf("it stopped only after %d MiB", got>>20)
	}

	replies = aqueduct.NewReceiver()
	_, err = entry.Send(c.Context(), []byte("{"), replies)
	c.Check(err)
	if _, _, err := nextReply(c.Context(), replies); err == nil || !strings.Contains(err.Error(), "read the request") {
		t.Errorf("the next request got %v", err)
	}
}

func TestTheAqueductDoorSaysWhatIsWrongWithARequest(t *testing.T) {
	t.Parallel()
	c := newFixture(t, 0)
	for want, bad := range map[string]struct {
		request
		second aqueduct.End
	}{
		"unknown op":        {request{Op: "dance"}, aqueduct.NewReceiver()},
		"second attachment": {request{Op: "push", HeaderSize: 2}, aqueduct.NewReceiver()},
		"must be 1 to":      {request{Op: "push", HeaderSize: transfer.MaxManifest + 1}, aqueduct.NewSender(aqueduct.Ordered)},
	} {
		replies := aqueduct.NewOneshotReceiver()
		c.ask(c.WriteToken, bad.request, replies, bad.second)
		if _, _, err := nextReply(c.Context(), replies); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestAPullMayHaveMoreTensorsThanAConnectionHasChannels(t *testing.T) {
	t.Parallel()
	const tensors = 3000
	c := newFixture(t, 0)
	var fields []string
	for i := range tensors {
		fields = append(fields, fmt.Sprintf(`"t%d":{"dtype":"U8","shape":[8],"data_offsets":[%d,%d]}`, i, 8*i, 8*i+8))
	}
	path := filepath.Join(c.TempDir(), "model.safetensors")
	file := c.writeTensors(path, "{"+strings.Join(fields, ",")+"}", 8*tensors)
	from := c.Remote(c.ReadToken)
	m, stream, err := Pull(c.Context(), from, transfer.Request{Ref: c.Share(path, model.TensorV1)})
	c.Check(err)
	defer stream.Close()
	got, err := io.ReadAll(stream)
	c.Check(err)
	if len(m.Parts) <= tensors || len(got) != len(file) {
		t.Errorf("got %d bytes in %d parts", len(got), len(m.Parts))
	}
}
