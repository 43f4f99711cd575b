package main

import (
	"context"
	"fmt"
	"io"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tensorswap/tswap/bench/virtual"
	"github.com/tensorswap/tswap/internal/rig"
)

const virtualCommand = "virtual-time"

// fastLink is beyond what two processes on one machine can fill in real time.
var fastLink = virtual.Link{Rate: 10_000 * mbit, RoundTrip: 100 * time.Millisecond}

// runVirtual fetches so many blocks over fastLink, and prints the seconds that this took and
// the bits a second once under way. Go gives virtual time only to tests, so the role runs
// as one, and ends the process.
func runVirtual(_ context.Context, args []string, stdout io.Writer) error {
	if len(args) != 1 {
		return fmt.Errorf("usage: %s BLOCKS", virtualCommand)
	}
	blocks, err := strconv.Atoi(args[0])
	if err != nil {
		return err
	}
	m := virtual.NewModel(blocks)
	transfer := func(t *testing.T) {
		pair := virtual.NewPair(fastLink, m, virtual.Options{})
		defer pair.Close()
		result, err := pair.Fetch(t.Context(), nil)
		if err != nil {
			t.Fatal(err)
		}
		fmt.Fprintln(stdout, result.Arrivals[blocks-1].Seconds(), result.Rate(0.25, 0.9))
	}
	all := func(_, _ string) (bool, error) { return true, nil }
	testing.Main(all, []testing.InternalTest{{Name: virtualCommand, F: func(t *testing.T) { synctest.Test(t, transfer) }}}, nil, nil)
	return nil
}

// virtualRow runs the role.
func virtualRow(name string, size int64) row {
	return row{name: name, program: tswapProgram, run: func(r *rig.Rig) (sample, error) {
		p, err := startRole(r, virtualCommand, fmt.Sprint(size/virtual.BlockSize))
		if err != nil {
			return nil, err
		}
		printed, err := p.Wait()
		if err != nil {
			return nil, err
		}
		var elapsed, rate float64
		_, err = fmt.Sscan(printed, &elapsed, &rate)
		return sample{seconds: elapsed, speed: float64(size) / elapsed, steadyRate: rate}, err
	}}
}
