package tensorswap

import (
	"fmt"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

// Automatic compression compares two measured rates: how fast a requester
// acknowledges plain bytes, and how fast the codec runs on this machine.
const (
	// A stream's rate is sampled over this many bytes or this long, whichever
	// comes first, counting only time in which it had blocks unacknowledged.
	sampleBytes = 4 << 20
	sampleTime  = 200 * time.Millisecond
	sampleLife  = 2 * time.Second

	// Compression starts when the link's rate is below startBelow times the codec's.
	// Compressing speeds the stream up by about half, so it stops only above stopAbove,
	// where the codec has become the bottleneck.
	startBelow = 0.35
	stopAbove  = 0.55

	// loopbackGrace is how long a stream on loopback may be slow before it is
	// compressed. A short slow spell is a process starting up or waiting for its disk; a
	// long one may be a tunnel.
	loopbackGrace = time.Second
	// A stream on loopback need not wait for that if it is slower than crawlBelow times the
	// codec, or its round trip is over tunnelRoundTrip. It stops again as soon as it is no
	// longer slow, so a wrong guess costs one sample. Its samples are shorter.
	crawlBelow         = 0.12
	tunnelRoundTrip    = 10 * time.Millisecond
	loopbackSampleTime = 60 * time.Millisecond
	// The processors count as the limit once they have been busy at this many samples in a row.
	busySamples = 3
	// Below trickle, in bytes a second, they never do once the grace is over: the codec would
	// need a few hundredths of one.
	trickle = 10e6

	// assumedCodecRate, in bytes a second, stands in until there is a sample.
	assumedCodecRate = 400e6
	// The codec is sampled over this many bytes, in blocks of whatever size: it is
	// many times slower on tiny ones.
	codecSample = 512 << 10
	// Its rate is the average of about this many samples, since any one may have waited for a core.
	codecMemory = 32
)

// streamRate measures one stream. A new stream compresses unless it is on loopback: a
// wrong guess costs a few milliseconds on a fast link, and seconds on a slow one.
type streamRate struct {
	fast     atomic.Bool
	loopback bool

	total, acknowledged uint64
	slowSince, since    time.Time
	busy, roundTrip     time.Duration
	bytes               uint64
	// moreCores is how many the codec may count on, beyond one.
	moreCores int
	// guessing is set while a stream on loopback compresses within its grace.
	guessing bool
	busyFor  int // samples
}

func (g *streamRate) slow() bool { return !g.fast.Load() }

// sent counts the plain bytes of a block that is going out.
func (g *streamRate) sent(size int, now time.Time) {
	if g.total == 0 {
		g.slowSince = now
	}
	if g.total == g.acknowledged {
		g.since = now
	}
	g.total += uint64(size)
}

// lost takes back bytes that were sent and will never be acknowledged.
func (g *streamRate) lost(size int) { g.total -= uint64(size) }

// tookRoundTrip takes the stream's first round trip, which shows most tunnels for what they are.
func (g *streamRate) tookRoundTrip(took time.Duration) {
	g.roundTrip = took
	if g.loopback && took > tunnelRoundTrip && !processorsBusy() {
		g.guessing = true
		g.fast.Store(false)
	}
}

// setEncoders says how many goroutines encode. Their cores also do the rest of the work.
func (g *streamRate) setEncoders(n int) { g.moreCores = n / 2 }

// acked takes a running total of bytes received, and returns a rate when a
// sample is complete.
func (g *streamRate) acked(total uint64, now time.Time) (float64, bool) {
	if total <= g.acknowledged || total > g.total {
		return 0, false
	}
	g.bytes += total - g.acknowledged
	g.busy += now.Sub(g.since)
	g.acknowledged = total
	g.since = now
	length := sampleTime
	if g.loopback && !g.slow() {
		length = loopbackSampleTime
	}
	// Over a far path acknowledgements come in bursts, which would pass for speed.
	if g.bytes < sampleBytes && g.busy < length || g.busy < 2*g.roundTrip {
		return 0, false
	}
	rate := float64(g.bytes) / max(g.busy, time.Microsecond).Seconds()
	g.bytes = 0
	g.busy = 0
	return rate, true
}

// compressionPolicy decides which of a host's streams compress. It decides for all of
// them, since they share the processors.
type compressionPolicy struct {
	// busy reports whether the processors are what limits everything at this moment.
	busy func() bool

	mu           sync.Mutex
	rate         float64 // bytes a second, or 0 until measured
	codecSamples int     // so far
	// The sample of the codec that is under way.
	sampledBytes int
	sampledTime  time.Duration
	samples      map[*streamRate]sample
}

type sample struct {
	rate float64
	at   time.Time
}

// encoded takes the time that the codec needed for a block.
func (p *compressionPolicy) encoded(size int, took time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sampledBytes += size
	p.sampledTime += took
	if p.sampledBytes < codecSample {
		return
	}
	// Average the time for a byte, not the rate, so that a fast run of zeros counts for
	// little.
	p.codecSamples++
	weight := 1 / float64(min(4+p.codecSamples, codecMemory))
	p.rate = 1 / ((1-weight)/p.codecRate() + weight*p.sampledTime.Seconds()/float64(p.sampledBytes))
	p.sampledBytes = 0
	p.sampledTime = 0
}

func (p *compressionPolicy) codecRate() float64 {
	if p.rate == 0 {
		return assumedCodecRate
	}
	return p.rate
}

// report takes a stream's rate and sets whether it compresses. Fifty streams
// that are each slow because they share one fast link must not all compress, so
// a stream is judged together with all others of about its speed or less. A
// slow peer beside a fast one is judged alone.
func (p *compressionPolicy) report(g *streamRate, rate float64, now time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.samples == nil {
		p.samples = make(map[*streamRate]sample)
	}
	p.samples[g] = sample{rate, now}
	var together float64
	for _, s := range p.samples {
		if s.rate <= 4*rate && now.Sub(s.at) < sampleLife {
			together += s.rate
		}
	}
	share := together / p.codecRate() / float64(1+g.moreCores)
	if share >= startBelow {
		g.slowSince = now
	}
	switch {
	case share > stopAbove, share >= startBelow && g.guessing:
		g.fast.Store(true)
	case share >= startBelow:
	case g.loopback:
		g.judgeSlowLoopback(share, together, p.busy(), now)
	default:
		g.fast.Store(false)
	}
}

// judgeSlowLoopback tells a tunnel, which gains by compression, from processes that are
// short of the processors, which the codec would need too.
func (g *streamRate) judgeSlowLoopback(share, rate float64, busy bool, now time.Time) {
	inGrace := now.Sub(g.slowSince) < loopbackGrace
	g.busyFor++
	if !busy || rate < trickle && !inGrace {
		g.busyFor = 0
	}
	switch {
	case g.busyFor >= busySamples:
		g.fast.Store(true)
	case g.busyFor == 0 && (!inGrace || share < crawlBelow):
		g.guessing = inGrace
		g.fast.Store(false)
	}
}

func (p *compressionPolicy) forget(g *streamRate) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.samples, g)
}

// processorsBusy reports whether every processor has work waiting for it at this
// moment. Only Linux says.
func processorsBusy() bool {
	text, _ := os.ReadFile("/proc/loadavg")
	var average float64
	var runnable int
	_, _ = fmt.Sscanf(string(text), "%f %f %f %d/", &average, &average, &average, &runnable)
	return runnable > 2*runtime.NumCPU()
}
