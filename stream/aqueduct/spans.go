package aqueduct

import (
	"slices"
	"sort"
)

// span is the message numbers [from, to).
type span struct{ from, to uint64 }

// spans is a set of message numbers. They are in order, and do not touch.
type spans []span

// add reports whether n, which is less than the largest uint64, is new.
func (set *spans) add(n uint64) bool {
	s := *set
	i := sort.Search(len(s), func(i int) bool { return s[i].to >= n })
	switch {
	case i == len(s) || n+1 < s[i].from:
		s = slices.Insert(s, i, span{n, n + 1})
	case n+1 == s[i].from:
		s[i].from = n
	case n < s[i].to:
		return false
	case i+1 < len(s) && s[i+1].from == n+1:
		s[i].to = s[i+1].to
		s = slices.Delete(s, i+1, i+2)
	default:
		s[i].to++
	}
	*set = s
	return true
}

// floor returns the lowest number that is not in the set.
func (set spans) floor() uint64 {
	if len(set) == 0 || set[0].from > 0 {
		return 0
	}
	return set[0].to
}

// ceiling returns the number after the set's highest.
func (set spans) ceiling() uint64 {
	if len(set) == 0 {
		return 0
	}
	return set[len(set)-1].to
}

// runs writes the set as positive ranges, and the rest of [start, end) as negative.
func (set spans) runs(start, end uint64) (runs []uint64) {
	negative := func(to uint64) {
		if to > start && len(runs) == 0 {
			runs = append(runs, 0)
		}
		if to > start {
			runs = append(runs, to-start)
		}
	}
	for _, s := range set {
		negative(s.from)
		runs = append(runs, s.to-s.from)
		start = s.to
	}
	negative(end)
	return runs
}
