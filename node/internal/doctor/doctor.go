// Package doctor checks what works on a node and what does not, and says what to do.
package doctor

import (
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/tensorswap/tswap/internal/system/disk"
	"github.com/tensorswap/tswap/node/internal/catalog"
	"github.com/tensorswap/tswap/node/internal/p2p"
	"github.com/tensorswap/tswap/node/internal/peering"
	"github.com/tensorswap/tswap/node/internal/routing"
)

// Check is node.Check.
type Check struct {
	Name   string
	Status string
	Detail string
}

// Node is what is examined.
type Node struct {
	Net  *peering.Network
	Pins *catalog.Pins
	Repo string
	// Network is the name of the network that the node is on.
	Network string
	// WhySilent says why the node announces nothing, or is empty.
	WhySilent        string
	AnnounceInterval time.Duration
	StorageLimit     int64
}

const (
	checkOK   = "ok"
	checkWarn = "warn"
	checkFail = "fail"

	// Below noSpace the store is about to refuse writes; lowSpace is a small model.
	noSpace  = 512 << 20
	lowSpace = 10 << 30
	// fewFiles is about what a few hundred peers and a sharded model take.
	fewFiles = 1024
)

// Examine runs every check. It tries the configured peers and routers.
func Examine(ctx context.Context, n *Node) ([]Check, error) {
	checks := []Check{n.checkAccess()}
	if !n.Net.Config.Offline {
		survey, err := n.Net.Router.Survey(ctx)
		if err != nil {
			return nil, err
		}
		checks = append(checks, n.checkReach())
		checks = append(checks, n.checkRouting(survey)...)
		checks = append(checks, n.checkAnnouncing(ctx))
		checks = append(checks, speedChecks(os.DirFS("/proc/sys"), p2p.CheckBBR(), n.Net.Config.MaxConnections, !n.Net.Host.Keyed())...)
	}
	return append(checks, n.checkLimits(), checkFiles(), n.checkSpace()), context.Cause(ctx)
}

func (n *Node) checkAccess() Check {
	var needs []string
	if fingerprint := n.Net.Host.Fingerprint(); fingerprint != "" {
		needs = append(needs, "the swarm key with the fingerprint "+fingerprint)
	}
	if len(n.Net.Config.Allowed) > 0 {
		needs = append(needs, "a place on the allow-list")
	}
	who := "whoever can connect, and knows a CID, can fetch it"
	if len(needs) > 0 {
		who = "a peer needs " + strings.Join(needs, " and ")
	}
	return Check{"access", checkOK, fmt.Sprintf("%s network; %s", n.Network, who)}
}

func (n *Node) checkReach() Check {
	reach := n.Net.Host.Reach()
	c := Check{"reachability", checkOK, ""}
	switch {
	case n.Net.Config.Transient:
		c.Status, c.Detail = checkWarn, "no daemon is running, so nobody can fetch from this repo; start `tswap daemon` and ask again"
	case len(reach.Confirmed) > 0:
		c.Detail = fmt.Sprintf("a peer has dialed back to %s", reach.Confirmed[0])
	case len(reach.Relayed) > 0:
		c.Detail = fmt.Sprintf("behind a NAT; peers call through %s and then punch a hole", reach.Relayed[0])
	case len(reach.Untested) > 0:
		c.Detail = fmt.Sprintf("listening at the public address %s, which no peer has tested", reach.Untested[0])
	case reach.LAN && !n.Net.Public():
		c.Detail = "from the local network"
	default:
		_, c.Detail = n.Net.ShareAddrs()
		c.Status = checkWarn
	}
	return c
}

func (n *Node) checkRouting(s routing.Survey) (checks []Check) {
	// A named peer is there to be used. Of the others, one that answers is enough.
	if len(s.Named) > 0 {
		checks = append(checks, checkReached("peers", s.Named, len(s.Named)))
	}
	if len(s.Bootstrap) > 0 {
		checks = append(checks, checkReached("bootstrap", s.Bootstrap, 1))
	}
	if len(s.Routers) > 0 {
		checks = append(checks, checkReached("routers", s.Routers, 1))
	}
	dht := Check{"dht", checkOK, fmt.Sprintf("peers in the table: %d on the LAN", s.LAN)}
	if n.Net.Public() {
		dht.Detail += fmt.Sprintf(", %d on the WAN", s.WAN)
	}
	switch {
	case s.LAN+s.WAN == 0:
		dht.Status, dht.Detail = checkWarn, dht.Detail+"; name one with --peer"
	case n.Net.Public() && s.WAN == 0:
		dht.Status, dht.Detail = checkWarn, dht.Detail+"; only the local network can find this node"
	}
	checks = append(checks, dht)
	if s.MDNS != nil {
		checks = append(checks, Check{"mdns", checkWarn, fmt.Sprintf("neighbours are not found: %v", s.MDNS)})
	}
	return checks
}

// checkReached fails if nothing was reached, and warns if fewer than enough were.
func checkReached(name string, outcomes map[string]error, enough int) Check {
	var failures []string
	for _, who := range slices.Sorted(maps.Keys(outcomes)) {
		if err := outcomes[who]; err != nil {
			failures = append(failures, fmt.Sprintf("%s: %v", who, err))
		}
	}
	reached := len(outcomes) - len(failures)
	c := Check{name, checkOK, fmt.Sprintf("reached %d of %d", reached, len(outcomes))}
	if len(failures) > 0 {
		c.Detail += "; " + failures[0]
	}
	if reached == 0 {
		c.Status = checkFail
	} else if reached < enough {
		c.Status = checkWarn
	}
	return c
}

func (n *Node) checkAnnouncing(ctx context.Context) Check {
	if n.WhySilent != "" {
		return Check{"announce", checkOK, "nothing is announced: " + n.WhySilent}
	}
	roots := len(n.Pins.Roots(ctx))
	pending, announcing := n.Pins.Pending()
	if !announcing {
		return Check{"announce", checkOK, fmt.Sprintf("roots that a daemon would announce: %d", roots)}
	}
	return Check{"announce", checkOK, fmt.Sprintf("roots: %d; CIDs waiting: %d; again every %v", roots, pending, n.AnnounceInterval)}
}

func (n *Node) checkLimits() Check {
	limit := func(name string, bytes int64, per string) string {
		if bytes <= 0 {
			return name + " unlimited"
		}
		return name + " " + humanize.Bytes(uint64(bytes)) + per
	}
	return Check{"limits", checkOK, strings.Join([]string{
		limit("upload", n.Net.Config.UploadLimit, "/s"), limit("download", n.Net.Config.DownloadLimit, "/s"),
		limit("each stranger", n.Net.Config.StrangerLimit, "/s"), limit("storage", n.StorageLimit, ""),
	}, ", ")}
}

func checkFiles() Check {
	switch most := openFileLimit(); {
	case most == 0:
		return Check{"files", checkOK, "no limit on open files"}
	case most < fewFiles:
		return Check{"files", checkWarn, fmt.Sprintf("only %d files and connections may be open; raise `ulimit -Hn`", most)}
	default:
		return Check{"files", checkOK, fmt.Sprintf("%d files and connections may be open", most)}
	}
}

func (n *Node) checkSpace() Check {
	free, err := disk.Free(n.Repo)
	if err != nil {
		return Check{"space", checkFail, err.Error()}
	}
	c := Check{"space", checkOK, fmt.Sprintf("%s free for %s", humanize.IBytes(free), n.Repo)}
	if free < lowSpace {
		c.Status, c.Detail = checkWarn, c.Detail+"; `tswap gc` frees what no pin needs, and --repo picks another disk"
	}
	if free < noSpace {
		c.Status = checkFail
	}
	return c
}
