package doors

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

	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/stream/aqueduct"
)

func (c *crossing) askAqueduct(token string, q aqueductRequest, attach ...aqueduct.End) {
	to, err := parseRemote(c.url, token)
	c.check(err)
	_, err = askAqueduct(c.Context(), to, q, attach...)
	c.check(err)
}

// writeTensors writes a safetensors file with size random bytes, and returns it.
func (c *crossing) writeTensors(path, header string, size int) []byte {
	file := append(binary.LittleEndian.AppendUint64(nil, uint64(len(header))), header...)
	file = append(file, make([]byte, size)...)
	_, _ = rand.NewChaCha8([32]byte{}).Read(file[len(file)-size:])
	c.check(os.WriteFile(path, file, 0o644))
	return file
}

func TestEachTensorHasAChannelThatCanBeCancelledAlone(t *testing.T) {
	t.Parallel()
	const unwanted = 96 << 20
	c := newCrossing(t, aqueductDoor(), 0)
	path := filepath.Join(c.TempDir(), "model.safetensors")
	header := `{"layers.0":{"dtype":"U8","shape":[3000000],"data_offsets":[0,3000000]},` +
		`"layers.1":{"dtype":"U8","shape":[100663296],"data_offsets":[3000000,103663296]},` +
		`"layers.2":{"dtype":"U8","shape":[100],"data_offsets":[103663296,103663396]},` +
		`"layers.3":{"dtype":"U8","shape":[2000000],"data_offsets":[103663396,105663396]}}`
	file := c.writeTensors(path, header, 105663396)

	replies, progress := aqueduct.NewReceiver(), aqueduct.NewReceiver()
	c.askAqueduct(c.read, aqueductRequest{Op: "pull", Ref: c.share(path, model.TensorV1)}, replies, progress)
	var whole []string
	for {
		reply, channel, err := nextAqueductReply(c.Context(), replies)
		if errors.Is(err, io.EOF) {
			break
		}
		c.check(err)
		content := &aqueductBytes{ctx: c.Context(), from: channel}
		switch p := reply.Part; {
		case p == nil || p.Tensor == "layers.2":
			channel.Close()
		case p.Tensor == "layers.1":
			_, err := content.Read(make([]byte, 1))
			c.check(err)
			channel.Close()
		default:
			got, err := io.ReadAll(content)
			if c.check(err); !bytes.Equal(got, file[p.Offset:][:p.Size]) {
				t.Errorf("%+v differs", p)
			}
			whole = append(whole, p.Tensor)
		}
	}
	if got := strings.Join(whole, ","); got != ",layers.0,layers.3" {
		t.Errorf("the header and these tensors came whole: %q", got)
	}
	if fetched := c.node.Traffic().BytesReceived; fetched > unwanted*3/4 {
		t.Errorf("the node fetched %d MiB, so cancelling saved little", fetched>>20)
	}

	var last aqueductProgress
	m, err := progress.Recv(c.Context())
	for ; err == nil; m, err = progress.Recv(c.Context()) {
		c.check(json.Unmarshal(m.Payload, &last))
	}
	// Any one datagram may be lost, even on loopback.
	if !errors.Is(err, io.EOF) || last.Done <= 0 || last.Done > last.Total || last.Total != int64(len(file)) {
		t.Errorf("progress ended at %+v, with %v", last, err)
	}
}

func TestClosingTheRepliesStopsThatPullAlone(t *testing.T) {
	t.Parallel()
	c := newCrossing(t, aqueductDoor(), slowOrigin)
	to, err := parseRemote(c.url, c.read)
	c.check(err)
	conn, entry, err := aqueduct.Dial(c.Context(), to.address, aqueduct.Config{TLS: to.tlsConfig(), Headers: aqueduct.Headers{{Key: aqueductTokenKey, Value: c.read}}})
	c.check(err)
	defer conn.Close()
	replies := aqueduct.NewReceiver()
	_, err = aqueductSend(c.Context(), entry, aqueductRequest{Op: "pull", Ref: c.share(c.folder(32<<20), model.TensorV1)}, replies)
	c.check(err)
	c.until("it is under way", func() bool { return c.node.Traffic().BytesReceived > 1<<20 && c.fetching() })
	replies.Close()
	c.until("the fetch behind it stops", func() bool { return !c.fetching() })
	if got := c.node.Traffic().BytesReceived; got > 16<<20 {
		t.Errorf("it stopped only after %d MiB", got>>20)
	}

	replies = aqueduct.NewReceiver()
	_, err = entry.Send(c.Context(), []byte("{"), replies)
	c.check(err)
	if _, _, err := nextAqueductReply(c.Context(), replies); err == nil || !strings.Contains(err.Error(), "read the request") {
		t.Errorf("the next request got %v", err)
	}
}

func TestTheAqueductDoorSaysWhatIsWrongWithARequest(t *testing.T) {
	t.Parallel()
	c := newCrossing(t, aqueductDoor(), 0)
	for want, ask := range map[string]struct {
		aqueductRequest
		second aqueduct.End
	}{
		"unknown op":        {aqueductRequest{Op: "dance"}, aqueduct.NewReceiver()},
		"second attachment": {aqueductRequest{Op: "push", Consignment: 2}, aqueduct.NewReceiver()},
		"must be 1 to":      {aqueductRequest{Op: "push", Consignment: maxManifest + 1}, aqueduct.NewSender(aqueduct.Ordered)},
	} {
		replies := aqueduct.NewOneshotReceiver()
		c.askAqueduct(c.write, ask.aqueductRequest, replies, ask.second)
		if _, _, err := nextAqueductReply(c.Context(), replies); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestAPullMayHaveMoreTensorsThanAConnectionHasChannels(t *testing.T) {
	t.Parallel()
	const tensors = 3000
	c := newCrossing(t, aqueductDoor(), 0)
	var fields []string
	for i := range tensors {
		fields = append(fields, fmt.Sprintf(`"t%d":{"dtype":"U8","shape":[8],"data_offsets":[%d,%d]}`, i, 8*i, 8*i+8))
	}
	path := filepath.Join(c.TempDir(), "model.safetensors")
	file := c.writeTensors(path, "{"+strings.Join(fields, ",")+"}", 8*tensors)
	from, err := parseRemote(c.url, c.read)
	c.check(err)
	m, stream, err := aqueductPull(c.Context(), from, order{Ref: c.share(path, model.TensorV1)})
	c.check(err)
	defer stream.Close()
	got, err := io.ReadAll(stream)
	if c.check(err); len(m.Parts) <= tensors || len(got) != len(file) {
		t.Errorf("got %d bytes in %d parts", len(got), len(m.Parts))
	}
}
