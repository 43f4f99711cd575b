package rig

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"
)

// Link describes a long link, the same in both directions.
type Link struct {
	// Rate is in bits a second, and covers the IP and TCP headers.
	Rate      int64
	RoundTrip time.Duration
	// Loss is the share of packets that are dropped at random.
	Loss float64
	// FlowRate, unless 0, holds each flow to that many bits a second, as clouds do.
	FlowRate int64
	// AnyCongestion lets a program choose its sockets' congestion control. Either way the
	// default is CUBIC, as on most systems; without this it is also locked.
	AnyCongestion bool
}

const mtu = 1500

var farHosts atomic.Uint32

// FarHost adds a host whose only link leads to near. It carries IP packets, which it
// paces, queues for one round trip's worth, delays and drops. So the kernel's windows and
// congestion control act as they do over a real one. It needs /dev/net/tun.
func (r *Rig) FarHost(near *Host, link Link) (*Host, error) {
	far, err := r.newHost()
	if err != nil {
		return nil, err
	}
	// Each has a new address, because the kernel remembers how fast an address was.
	id := farHosts.Add(1)
	far.ip = fmt.Sprintf("172.16.%d.%d", id/250%250, id%250+1)
	nearDevice := fmt.Sprint("far", id)
	nearEnd, err := r.newTunnelEnd(near, nearDevice, far, link)
	if err != nil {
		return nil, err
	}
	farEnd, err := r.newTunnelEnd(far, "eth0", near, link)
	if err != nil {
		return nil, err
	}
	// Some programs take a host with no default route for one that is offline.
	if err := far.configure("ip link set lo up", "ip route add default dev eth0"); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(r.ctx)
	r.onClose(func() error {
		cancel()
		return nil
	})
	go carry(ctx, link, nearEnd, farEnd)
	go carry(ctx, link, farEnd, nearEnd)
	return far, nil
}

// newTunnelEnd makes a device on h that is its route to other. What h sends there is read
// from the result, and what is written to the result arrives there.
func (r *Rig) newTunnelEnd(h *Host, device string, other *Host, link Link) (end io.ReadWriteCloser, err error) {
	err = h.do(func() (err error) {
		// Single packets at 1 Gbit/s take most of a core to carry, which the programs need.
		// A link that drops or sorts them must see each one.
		end, err = openTUN(device, link.Loss == 0 && link.FlowRate == 0)
		return err
	})
	if err != nil {
		return nil, err
	}
	r.onClose(end.Close)
	congestion := "congctl lock cubic"
	if link.AnyCongestion {
		congestion = "congctl cubic"
	}
	return end, h.configure(
		// The device's own queue is long, so that it drops nothing while this process waits for a core.
		fmt.Sprintf("ip link set %s mtu %d txqueuelen 20000 up", device, mtu),
		fmt.Sprintf("ip address add %s/32 dev %s", h.ip, device),
		fmt.Sprintf("ip route add %s/32 dev %s src %s %s", other.ip, device, h.ip, congestion),
	)
}

// carry moves packets one way until from is closed.
func carry(ctx context.Context, link Link, from io.Reader, to io.Writer) {
	queue := max(link.RoundTrip, minQueue)
	shared := newLine(ctx, link.Rate, queue, link.RoundTrip/2, func(p *packet) {
		_, _ = to.Write(p.data) // a failure is one more lost packet
		packets.Put(p)
	})
	flows := map[flow]*line{}
	buffer := make([]byte, virtioHeader+1<<16)
	for {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		p := packets.Get().(*packet)
		p.data = append(p.data[:0], buffer[:n]...)
		switch {
		case rand.Float64() < link.Loss:
			packets.Put(p)
		case link.FlowRate == 0:
			shared.send(p)
		default:
			f := p.flow()
			if flows[f] == nil {
				flows[f] = newLine(ctx, link.FlowRate, queue, 0, shared.send)
			}
			flows[f].send(p)
		}
	}
}

// minQueue is the queue of a link that has next to no delay.
const minQueue = 10 * time.Millisecond

// virtioHeader is the size of what precedes a packet's IP header.
const virtioHeader = 10

// A packet is one IPv4 packet, or a run of TCP packets that share their headers.
type packet struct {
	data []byte
	due  time.Time
}

var packets = sync.Pool{New: func() any { return new(packet) }}

func (p *packet) ip() []byte { return p.data[virtioHeader:] }

// transport returns what follows the IP header.
func (p *packet) transport() []byte { return p.ip()[int(p.ip()[0]&0x0f)*4:] }

// wireSize counts the headers of every packet of a run.
func (p *packet) wireSize() int {
	const segmentSizeAt, tcpOffsetAt = 4, 12
	size := len(p.ip())
	segment := int(binary.NativeEndian.Uint16(p.data[segmentSizeAt:]))
	if segment == 0 {
		return size
	}
	payload := len(p.transport()) - int(p.transport()[tcpOffsetAt]>>4)*4
	count := (payload + segment - 1) / segment
	return payload + count*(size-payload)
}

// flow is the protocol and the two ports of an IPv4 packet. A link has only two addresses.
type flow struct {
	protocol byte
	ports    [4]byte
}

func (p *packet) flow() flow {
	const protocolAt = 9
	return flow{p.ip()[protocolAt], [4]byte(p.transport())}
}

// A line sends packets one after another at a rate, and delivers each after a delay.
type line struct {
	rate         int64
	queue, delay time.Duration
	onTheWay     chan *packet

	mu     sync.Mutex
	freeAt time.Time // when the last packet in the queue will have been sent
}

func newLine(ctx context.Context, rate int64, queue, delay time.Duration, deliver func(*packet)) *line {
	const smallPacket = 40 * 8 // bits
	room := (queue+delay).Seconds()*float64(rate)/smallPacket + 1024
	l := &line{rate: rate, queue: queue, delay: delay, onTheWay: make(chan *packet, int(room))}
	go func() {
		for {
			select {
			case p := <-l.onTheWay:
				// Waking for each packet would cost a core. None is later for this than a real one's jitter.
				if wait := time.Until(p.due); wait > 0 {
					time.Sleep(max(wait, 500*time.Microsecond))
				}
				deliver(p)
			case <-ctx.Done():
				return
			}
		}
	}()
	return l
}

// send queues p, or drops it if the queue is full.
func (l *line) send(p *packet) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	if l.freeAt.Before(now) {
		l.freeAt = now
	}
	if l.freeAt.Sub(now) > l.queue {
		packets.Put(p)
		return
	}
	l.freeAt = l.freeAt.Add(time.Duration(int64(p.wireSize()) * 8 * int64(time.Second) / l.rate))
	p.due = l.freeAt.Add(l.delay)
	select {
	case l.onTheWay <- p:
	default:
		packets.Put(p)
	}
}
