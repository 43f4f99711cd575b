package control

import (
	"net/http"
	"strings"

	"github.com/tensorswap/tswap/cmd/tswap/internal/guard"
)

// needsGuards reports whether a route must not run while a guard is lacking. The
// exceptions only look at the node or take something away from it, as one must be able
// to do then.
func needsGuards(route string) bool {
	switch route {
	case "id", "access", "doctor", "stats", "peers", "verify", "gc", "entities",
		"pin/ls", "pin/rm", "token/ls", "token/revoke", "gradient/ls", "gradient/rm":
		return false
	}
	return !strings.HasPrefix(route, "sessions")
}

// lapses returns the guards in the repo that the node lacks.
func (s *Server) lapses() []guard.Lapse {
	if s.Guards == nil {
		return nil
	}
	return s.Guards.Lapses()
}

// checkGuards fails while the node lacks a guard that its repo asks for.
func (s *Server) checkGuards() error { return guard.Error(s.Node.Repo(), s.lapses()) }

// whileGuarded passes a request on only if checkGuards finds nothing.
func (s *Server) whileGuarded(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if err := s.checkGuards(); err != nil {
			fail(w, err)
			return
		}
		next(w, r)
	}
}

// Refuse makes every call that needs the node's guards fail with err, unless that is nil.
func (c *Client) Refuse(err error) { c.refusal = err }

func (c *Client) mayCall(route string) error {
	if needsGuards(route) {
		return c.refusal
	}
	return nil
}
