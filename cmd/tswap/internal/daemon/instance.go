package daemon

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door"
	"github.com/tensorswap/tswap/cmd/tswap/internal/errkind"
	"github.com/tensorswap/tswap/cmd/tswap/internal/web"
	"github.com/tensorswap/tswap/internal/system/repo"
	"github.com/tensorswap/tswap/node"
)

// shutdownTimeout is how long the calls that a closing node has ended have to send
// their errors.
const shutdownTimeout = time.Second

// instance is a node that this process runs, with all that serves it.
type instance struct {
	node    *node.Node
	doors   *door.Doors
	servers []*http.Server
	// cleanups run first when it closes, so that no new client arrives.
	cleanups []func()
}

// serveInProcess serves the control API to the client that it returns, and to no one
// else.
func (in *instance) serveInProcess(stuck func() bool) (*control.Client, error) {
	in.cleanups = append(in.cleanups, showLife(repo.Dir(in.node.Repo()), stuck))
	api := &control.Server{Node: in.node, Doors: in.doors, Token: rand.Text()}
	pipes := newPipeListener()
	in.serve(pipes, api.Handler(http.NotFoundHandler()))
	return control.NewClient("http://localhost", api.Token, pipes.dial), nil
}

// listen serves a daemon's control API, site and doors. It saves the API's URL last,
// so that a client that finds the URL finds a daemon that is ready.
func (in *instance) listen(o Options) (*control.Client, error) {
	dir := repo.Dir(in.node.Repo())
	policy := sitePolicy(o)
	if !policy.Loopback && in.node.Restricted() {
		return nil, errkind.Invalid("--http %s would let anyone read what the swarm key or the allow-list guards; keep it on loopback", o.HTTP)
	}
	secret, err := control.LoadToken(dir)
	if err != nil {
		return nil, err
	}
	siteListener, err := in.bind(o.HTTP)
	if err != nil {
		return nil, fmt.Errorf("%w; choose another address with --http", err)
	}
	apiListener := siteListener
	if !policy.Loopback {
		if apiListener, err = in.bind("127.0.0.1:0"); err != nil {
			return nil, err
		}
	}
	ctx, stopSite := context.WithCancel(context.Background())
	in.cleanups = append(in.cleanups, stopSite)
	key := statusKey(secret)
	site, err := newSite(ctx, in.node, policy, key)
	if err != nil {
		return nil, err
	}
	if o.Guards != nil {
		in.doors.Tokens.Unguarded = func() bool { return len(o.Guards.Lapses()) > 0 }
	}
	if err := in.doors.Open(o.Doors); err != nil {
		return nil, err
	}

	siteURL := urlOf(siteListener)
	api := &control.Server{Node: in.node, Doors: in.doors, Token: secret, SiteURL: siteURL, StatusURL: siteURL + "/#key=" + key, Guards: o.Guards}
	if policy.Loopback {
		in.serve(apiListener, api.Handler(site))
	} else {
		in.serve(apiListener, api.Handler(http.NotFoundHandler()))
		in.serve(siteListener, site)
	}
	apiURL := urlOf(apiListener)
	if err := control.SaveURL(dir, apiURL); err != nil {
		return nil, err
	}
	// Without the file nobody could find the daemon, and it would still have the repo.
	stopRestoring := everyBeat(func() { control.RestoreURL(dir, apiURL) })
	in.cleanups = append(in.cleanups, stopRestoring, func() { control.RemoveURL(dir) })
	return control.NewClient(apiURL, secret, nil), nil
}

func (in *instance) bind(address string) (net.Listener, error) {
	l, err := net.Listen("tcp", address)
	if err != nil {
		return nil, err
	}
	in.cleanups = append(in.cleanups, func() { _ = l.Close() })
	return l, nil
}

func (in *instance) serve(l net.Listener, h http.Handler) {
	server := web.NewServer(h)
	in.servers = append(in.servers, server)
	go server.Serve(l) //nolint:errcheck // it ends only when it is closed
}

// urlOf returns a URL at which this machine reaches l.
func urlOf(l net.Listener) string {
	addr := *l.Addr().(*net.TCPAddr)
	if addr.IP.IsUnspecified() {
		addr.IP = net.IPv4(127, 0, 0, 1)
	}
	return "http://" + addr.String()
}

// close closes the doors, then the node, which ends the calls in progress, and then
// the HTTP servers.
func (in *instance) close() error {
	defer showLife(repo.Dir(in.node.Repo()), nil)()
	for _, cleanup := range in.cleanups {
		cleanup()
	}
	doorsErr := in.doors.Close()
	nodeErr := in.node.Close()
	ctx, cancel := context.WithTimeout(context.Background(), shutdownTimeout)
	defer cancel()
	for _, server := range in.servers {
		_ = server.Shutdown(ctx)
		_ = server.Close()
	}
	return errors.Join(doorsErr, nodeErr)
}
