package peerscore

import (
	"fmt"
	"slices"
)

// Strategy chooses among the peers that have room for another want.
type Strategy string

// The strategies. The zero value means BestScore.
const (
	BestScore        Strategy = "best-score"
	FastestFirst     Strategy = "fastest-first"
	HighestBandwidth Strategy = "highest-bandwidth"
	RoundRobin       Strategy = "round-robin"
	LeastLoaded      Strategy = "least-loaded"
)

// ParseStrategy returns the strategy of that name.
func ParseStrategy(name string) (Strategy, error) {
	all := []Strategy{BestScore, FastestFirst, HighestBandwidth, RoundRobin, LeastLoaded}
	if !slices.Contains(all, Strategy(name)) {
		return "", fmt.Errorf("unknown strategy %q; choose from %v", name, all)
	}
	return Strategy(name), nil
}

// Candidate is a peer that could take the next want.
type Candidate struct {
	Metrics
	// Load is the number of wants that the peer has yet to answer.
	Load int
	// Turn tells when the peer was last picked: higher is more recent.
	Turn uint64
}

// Pick returns the index of the candidate to ask, or -1 if there is none.
// Equals take turns.
func (s Strategy) Pick(candidates []Candidate) int {
	best := -1
	bestMerit := 0.0
	for i, c := range candidates {
		merit := s.merit(c)
		if best < 0 || merit > bestMerit || merit == bestMerit && c.Turn < candidates[best].Turn {
			best = i
			bestMerit = merit
		}
	}
	return best
}

func (s Strategy) merit(c Candidate) float64 {
	switch s {
	case FastestFirst:
		return -c.Latency.Seconds()
	case HighestBandwidth:
		return c.Bandwidth
	case LeastLoaded:
		return -float64(c.Load)
	case RoundRobin:
		return 0
	default:
		return c.Score()
	}
}
