package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/tensorswap/tswap/internal/rig"
)

// doorMemory is what either side of a door may use.
const doorMemory = 200 << 20

// An exchange is one client's transfer with a server that is already running.
type exchange struct {
	server *rig.Process
	client func() (*rig.Process, error)
	// upload makes the server the side that the tables call the fetcher.
	upload bool
	// want is what the client must print, unless it is empty.
	want string
	// host is the server's, if its bytes are to be counted.
	host *rig.Host
}

// time runs the client once, from a calm start.
func (e exchange) time(r *rig.Rig, m *model) (sample, error) {
	calming := &trial{rig: r, nodes: []node{&ceilingNode{server: e.server}}}
	if err := calming.calm(m.size, m.path); err != nil {
		return nil, err
	}
	before, err := e.traffic()
	if err != nil {
		return nil, err
	}
	serverUsage := rig.Meter(e.server)
	defer serverUsage()
	began := time.Now()
	client, err := e.client()
	if err != nil {
		return nil, err
	}
	clientUsage := rig.Meter(client)
	defer clientUsage()
	got, err := client.Wait()
	elapsed := time.Since(began).Seconds()
	if err != nil {
		return nil, err
	}
	got = strings.TrimSpace(got)
	if e.want != "" && got != e.want {
		return nil, fmt.Errorf("the client printed %q, not %q", got, e.want)
	}
	s := sample{seconds: elapsed, speed: float64(m.size) / elapsed}
	in, out := clientUsage(), serverUsage()
	if e.upload {
		in, out = out, in
	}
	if in.PeakAnon > 0 {
		s[fetcherCPU], s[fetcherMemory] = in.CPU.Seconds(), float64(in.PeakAnon)
		s[seederCPU], s[seederMemory] = out.CPU.Seconds(), float64(out.PeakAnon)
	}
	after, err := e.traffic()
	if e.host != nil {
		s[wireBytes], s[wireShare] = float64(after-before), float64(after-before)/float64(m.size)
	}
	return s, err
}

func (e exchange) traffic() (int64, error) {
	if e.host == nil {
		return 0, nil
	}
	t, err := e.host.Traffic()
	return t.Sent + t.Received, err
}
