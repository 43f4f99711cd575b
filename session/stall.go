package session

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/peerscore"
)

// ErrUnavailable is what a session ends with when no peer gives it a block. The
// error's text says what is missing and why each peer failed.
var ErrUnavailable = errors.New("unavailable")

const (
	progressEvery = time.Second
	// reportedPeers keeps the error to one readable line.
	reportedPeers = 8
)

// checkSession runs on every tick. It drops dead members to make room for others,
// reports progress, searches, and ends a session that gets nowhere.
func (x *Exchange) checkSession(s *Session, excused bool) {
	for _, m := range slices.Clone(s.members) {
		if !m.named && (m.r.status.Partitioned || m.r.status.State == peerscore.Failed) && len(s.members) > maxUnnamed/2 {
			x.removeMember(m)
		}
	}
	if len(x.watchers) > 0 && x.now.Sub(s.reportedAt) >= progressEvery {
		s.reportedAt = x.now
		x.emitStats(Progress, s)
	}
	if s.state != Active || len(s.wants) == 0 || excused || s.outranked(x.now) {
		s.progressAt = x.now
	}
	if s.state != Active || len(s.wants) == 0 {
		return
	}
	x.searchIfDue(s)
	// Part of a block counts as progress, unless a peer has failed or refused since the
	// last whole one.
	last := s.progressAt
	if s.partialAt.After(last) && s.failedAt.Before(last) && s.refusedAt.Before(last) {
		last = s.partialAt
	}
	if waited := x.now.Sub(last); waited >= s.opts.Timeout {
		s.cancel(x.unavailable(s, waited))
	} else if x.cannotSucceed(s) {
		s.cancel(x.unavailable(s, 0))
	}
}

// outranked reports whether the session waits only because its peers are busy
// with other sessions' more urgent wants.
func (s *Session) outranked(now time.Time) bool {
	if s.refusedAt.After(s.progressAt) {
		return false
	}
	return slices.ContainsFunc(s.members, func(m *member) bool {
		return !m.leecher && len(m.r.members) > 1 && now.Sub(m.r.deliveredAt) < stalledAfter
	})
}

// cannotSucceed reports whether waiting out the timeout could not help: the search is
// over, and each member is either banned until then, or was never reached and is cut
// off.
func (x *Exchange) cannotSucceed(s *Session) bool {
	if s.opts.Patient || s.search.rounds == 0 || s.search.running > 0 || s.search.neighbours > 0 {
		return false
	}
	giveUp := s.progressAt.Add(s.opts.Timeout)
	for _, m := range s.members {
		if status := m.r.status; status.BannedUntil.Before(giveUp) && (m.reached || !status.Partitioned) {
			return false
		}
	}
	return len(s.missingWants()) > 0
}

// missingWants returns the wants that the node is known to lack, in any order.
func (s *Session) missingWants() (missing []*want) {
	for w := range s.wants {
		if w.queued() || w.state == requested {
			missing = append(missing, w)
		}
	}
	return missing
}

// compareMissing puts wants that have been refused first, and then keeps the session's order.
func (s *Session) compareMissing(a, b *want) int {
	return cmp.Or(cmp.Compare(min(b.attempts, 1), min(a.attempts, 1)), cmp.Compare(s.wants[a].order, s.wants[b].order))
}

// unavailable counts the missing blocks as failed, and returns the error that names the
// first of them and says why each peer did not give it.
func (x *Exchange) unavailable(s *Session, waited time.Duration) error {
	what := "the next block"
	missing := s.missingWants()
	slices.SortFunc(missing, s.compareMissing)
	if len(missing) > 0 {
		what = "block " + missing[0].cid.String()
		if requests := s.wants[missing[0]].requests; len(requests) > 0 && requests[0].path != "" {
			what += fmt.Sprintf(" of %q", requests[0].path)
		}
	}
	if len(missing) > 1 {
		what += fmt.Sprintf(" and at least %d more", len(missing)-1)
	}
	s.stats.BlocksFailed += len(missing)
	for _, w := range missing {
		x.emit(Event{Kind: BlockFailed, Session: s.id, CID: w.cid, Error: "no peer gave it"})
	}

	var text strings.Builder
	if len(s.members) == 0 {
		fmt.Fprintf(&text, "found no peer that has %s", what)
	} else {
		fmt.Fprintf(&text, "no peer gave %s", what)
	}
	if waited > 0 {
		fmt.Fprintf(&text, " in %v", s.opts.Timeout)
	}
	var reasons []string
	for _, m := range s.members[:min(len(s.members), reportedPeers)] {
		reasons = append(reasons, wire.Name(m.r.id)+": "+m.failureReason())
	}
	if more := len(s.members) - len(reasons); more > 0 {
		reasons = append(reasons, fmt.Sprintf("%d more peers", more))
	}
	if len(reasons) > 0 {
		fmt.Fprintf(&text, " (%s)", strings.Join(reasons, "; "))
	}
	return unavailableError(text.String())
}

// failureReason says, for the user, why the member has not delivered.
func (m *member) failureReason() string {
	switch status := m.r.status; {
	case status.State == peerscore.Failed:
		return "banned: " + status.BanReason
	case m.r.link == nil && status.LastError != "":
		return status.LastError
	case m.r.link == nil:
		return "unreachable: still dialing"
	case m.refusals > 0:
		return "does not have it"
	case m.leecher:
		return "is fetching it too"
	case status.LastError != "":
		return status.LastError
	}
	return "no answer"
}

type unavailableError string

func (e unavailableError) Error() string        { return string(e) }
func (e unavailableError) Is(target error) bool { return target == ErrUnavailable }
