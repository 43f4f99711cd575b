package control

import (
	"net/http"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door"
	"github.com/tensorswap/tswap/cmd/tswap/internal/guard"
	"github.com/tensorswap/tswap/cmd/tswap/internal/web"
	"github.com/tensorswap/tswap/node"
)

// Server answers the control API for one node.
type Server struct {
	Node  *node.Node
	Doors *door.Doors
	// Token is the bearer token that every call must carry.
	Token string
	// SiteURL and StatusURL are reported by the ID op. They are empty unless the node
	// is a daemon.
	SiteURL, StatusURL string
	// Guards is nil unless the node is a daemon.
	Guards *guard.Watch
}

// Handler answers the API's routes, and passes every other request to rest.
func (s *Server) Handler(rest http.Handler) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/", rest)
	for _, r := range routes() {
		name, handler := r.route(s)
		if needsGuards(name) {
			handler = s.whileGuarded(handler)
		}
		mux.Handle("POST "+prefix+name, s.admit(handler))
	}
	return mux
}

// admit lets through only callers that have the token, which means that they can read
// the repo. The Host and Origin checks keep a web page out even if the token should
// leak to it.
func (s *Server) admit(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		origin := r.Header.Get("Origin")
		switch {
		case !web.IsLoopback(r.Host) || origin != "" && origin != "http://"+r.Host:
			refuse(w, http.StatusForbidden, &Error{"forbidden", "the control API answers only its own origin on loopback"})
		case !web.HasBearer(r, s.Token):
			w.Header().Set("WWW-Authenticate", "Bearer")
			refuse(w, http.StatusUnauthorized, &Error{"unauthorized", "the control API needs the bearer token in the repo's api.token"})
		default:
			next.ServeHTTP(w, r)
		}
	})
}
