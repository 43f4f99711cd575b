package status

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/tensorswap/tswap/peerscore"
	"github.com/tensorswap/tswap/session"
)

func (s *server) metrics() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		prometheus.CollectorFunc(s.collect),
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
}

// collect names no peer and no content, so the metrics need no key.
func (s *server) collect(out chan<- prometheus.Metric) {
	const counter, gauge = prometheus.CounterValue, prometheus.GaugeValue
	one := func(kind prometheus.ValueType, name, help string, value float64) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("tswap_"+name, help, nil, nil), kind, value)
	}
	by := func(kind prometheus.ValueType, name, help, label string, values map[string]float64) {
		desc := prometheus.NewDesc("tswap_"+name, help, []string{label}, nil)
		for key, value := range values {
			out <- prometheus.MustNewConstMetric(desc, kind, value, key)
		}
	}
	t := s.node.Traffic()
	one(counter, "blocks_sent_total", "Blocks sent to peers.", float64(t.BlocksSent))
	one(counter, "blocks_received_total", "Verified blocks received from peers.", float64(t.BlocksReceived))
	one(counter, "sent_bytes_total", "Plain bytes of the blocks sent.", float64(t.BytesSent))
	one(counter, "received_bytes_total", "Plain bytes of the blocks received.", float64(t.BytesReceived))
	one(counter, "received_wire_bytes_total", "Bytes that the blocks received took on the wire.", float64(t.WireBytes))
	one(counter, "duplicate_bytes_total", "Bytes of blocks received more than once.", float64(t.DuplicateBytes))
	by(counter, "saved_bytes_total", "Bytes that did not have to be received.", "by", map[string]float64{
		"reuse": float64(t.SavedByReuse), "compression": float64(t.SavedByCompression), "deltas": float64(t.SavedByDeltas),
	})
	out <- prometheus.MustNewConstSummary(
		prometheus.NewDesc("tswap_block_latency_seconds", "Time from asking for a block to having it; quantiles of the last 1,024.", nil, nil),
		uint64(t.BlocksTimed), t.BlockTime.Seconds(), map[float64]float64{0.5: t.BlockTimeP50.Seconds(), 0.99: t.BlockTimeP99.Seconds()})

	peers := make(map[peerscore.State]float64)
	for _, p := range s.node.Peers() {
		peers[p.State]++
	}
	one(gauge, "peers_active", "Peers that are connected.", peers[peerscore.Connected])
	one(gauge, "peers_blacklisted", "Peers that are banned.", peers[peerscore.Failed])

	ended := make(map[string]float64)
	all := 0.0
	for _, state := range []session.State{session.Completed, session.Cancelled, session.Failed} {
		ended[string(state)] = float64(t.Sessions[state])
		all += float64(t.Sessions[state])
	}
	one(gauge, "sessions_running", "Fetches that are active or paused.", float64(t.Sessions[session.Active]+t.Sessions[session.Paused]))
	by(counter, "sessions_ended_total", "Fetches that have ended.", "state", ended)
	if all > 0 {
		one(gauge, "session_completion_ratio", "The share of ended fetches that completed.", ended[string(session.Completed)]/all)
	}

	now := s.history.latest()
	rates := map[string]float64{"up": now.Up, "down": now.Down}
	used := make(map[string]float64)
	for direction, limit := range map[string]int64{"up": t.UploadLimit, "down": t.DownloadLimit} {
		if limit > 0 {
			used[direction] = rates[direction] / float64(limit)
		}
	}
	by(gauge, "bandwidth_bytes_per_second", "Block bytes moved in the last second.", "direction", rates)
	by(gauge, "bandwidth_utilization_ratio", "That, as a share of the limit, where one is set.", "direction", used)
}
