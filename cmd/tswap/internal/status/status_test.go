package status

import (
	"encoding/json"
	"net/http"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/tensorswap/tswap/cmd/tswap/internal/web/webtest"
	"github.com/tensorswap/tswap/node"
)

func TestMetricsAndStatusShowATransfer(t *testing.T) {
	f := webtest.New(t, func(n *node.Node) http.Handler {
		mux := http.NewServeMux()
		Register(t.Context(), mux, n, "key")
		return mux
	})
	for range 2 {
		webtest.Must(f.Node.Get(t.Context(), f.Root, node.GetOptions{Output: filepath.Join(t.TempDir(), "out")}))
	}
	f.Ask(200, "GET /healthz")
	_, metrics := f.Ask(200, "GET /metrics")
	const positive = ` ([1-9]|0\.0*[1-9])`
	for _, line := range []string{
		`blocks_received_total` + positive, `blocks_sent_total 0`, `peers_active 1`, `peers_blacklisted 0`,
		`block_latency_seconds\{quantile="0.5"\}` + positive, `block_latency_seconds\{quantile="0.99"\}` + positive,
		`sessions_ended_total\{state="completed"\} 2`, `session_completion_ratio 1`, `bandwidth_utilization_ratio\{direction="down"\} `,
		`saved_bytes_total\{by="reuse"\} 3\.\d+e\+06`, `saved_bytes_total\{by="compression"\}` + positive,
	} {
		if !regexp.MustCompile(`(?m)^tswap_` + line).MatchString(metrics) {
			t.Errorf("no metric matches %s", line)
		}
	}
	if sent := f.Seeder.Traffic(); sent.BytesSent < int64(len(f.Model)) || sent.BlocksSent < 147 {
		t.Errorf("the seeder counts %+v", sent)
	}

	f.Ask(401, "GET /status/data")
	f.Ask(401, "GET /status/tensors?cid=ROOT", "Authorization", "Bearer wrong")
	_, body := f.Ask(200, "GET /status/data", "Authorization", "Bearer key")
	var data struct{ Transfers []transfer }
	webtest.Must(0, json.Unmarshal([]byte(body), &data))
	cells := data.Transfers[1].Map
	if first := cells[0]; len(cells) != 147 || first.Name != "model.embed_tokens.weight" || first.Done != first.Size {
		t.Errorf("%d cells, the first being %+v", len(cells), first)
	}
	webtest.Must(0, f.Node.Close())
	f.Ask(503, "GET /healthz")
}
