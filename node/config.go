package node

import (
	"cmp"
	"log/slog"
	"time"

	"github.com/libp2p/go-libp2p-kad-dht/amino"

	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/node/internal/failure"
	"github.com/tensorswap/tswap/node/internal/p2p"
	"github.com/tensorswap/tswap/node/internal/peering"
	"github.com/tensorswap/tswap/peerscore"
	"github.com/tensorswap/tswap/tensorswap"
)

// Network says whom a node may contact.
type Network string

// The networks.
const (
	// Public is the IPFS network. Anyone who learns a CID can fetch it.
	Public Network = "public"
	// Private starts from the named peers alone and runs the LAN DHT among them. It
	// makes no other contact.
	Private Network = "private"
)

// Relay says how a node relays for others that are behind a NAT.
type Relay string

// The ways to relay.
const (
	RelayOff Relay = "off"
	// RelayCapped carries 128 KiB for 2 minutes: enough to punch a hole.
	RelayCapped Relay = "capped"
	// RelayUncapped also carries the transfer when no hole can be punched.
	RelayUncapped Relay = "uncapped"
)

// DefaultStrangerLimit is what a peer on a public address gets unless it is
// named, in bytes a second.
const DefaultStrangerLimit = 10_000_000

// DefaultMaxConnections is how many connections a long transfer may use with one peer.
const DefaultMaxConnections = 32

// Config sets up a Node. Only Repo is required. A swarm.key in the repo, in
// kubo's format, keeps the node to the peers that have the same.
type Config struct {
	// Repo is the folder for the node's identity and blocks.
	Repo string
	// Network is Public if empty.
	Network Network
	// Listen holds multiaddrs, every one of which must work. Empty means TCP, QUIC
	// and WebSocket on all interfaces, on ports 4747 and 4748 if they are free.
	Listen []string
	// Peers holds the addresses of trusted peers. They are kept connected, are asked
	// for whatever is fetched, and are served without the limit for strangers.
	Peers []string
	// Offline keeps the node off the network altogether.
	Offline bool
	// Transient says that the node will exit after one job, so that it leaves the
	// default ports to a daemon, announces nothing, and routes only when it must.
	Transient bool

	// Bootstrap holds the addresses of the peers through which a public node joins
	// the DHT, and Routers the URLs of its delegated routers. In both, "auto" is
	// the standard ones, or nothing with a swarm key, and "none" is nothing. Empty
	// means "auto".
	Bootstrap, Routers []string
	// Allow, unless empty, holds the IDs of the only peers beside Peers with which
	// the node exchanges blocks.
	Allow []string
	// Advertise holds multiaddrs at which the node can be reached but which it
	// cannot see, such as a forwarded port.
	Advertise []string
	// Relays holds the addresses of relays through which to be reached. If it is
	// empty, a public node that is behind a NAT finds its own.
	Relays []string
	// RelayServer is RelayOff if empty.
	RelayServer Relay
	// NoMDNS and NoPortMapping keep a public node from looking for neighbours, and
	// from asking its router to forward ports.
	NoMDNS, NoPortMapping bool
	// NoAnnounce keeps the node from announcing what it holds. It still serves it.
	NoAnnounce bool
	// AnnounceInterval is how often everything is announced again. 0 means 22 hours.
	AnnounceInterval time.Duration
	// DNSServer is the HOST:PORT to ask for DNSLinks. Empty means the system's on the
	// public network, and none on a private one.
	DNSServer string

	// UploadLimit and DownloadLimit cap the whole node, in bytes a second. 0 is no
	// limit.
	UploadLimit, DownloadLimit int64
	// StrangerLimit caps the upload to each peer that is on a public address and
	// not in Peers. 0 means DefaultStrangerLimit for all but what was added with
	// AddOptions.Share, and a negative number means no limit.
	StrangerLimit int64
	// MaxConnections is how many connections a transfer may use with one peer, from 1 to
	// 64. It opens them only while they add speed. 0 means DefaultMaxConnections.
	MaxConnections int
	// Compression is automatic if empty.
	Compression tensorswap.Compression
	// Strategy chooses among peers. Empty means by score.
	Strategy peerscore.Strategy
	// RequestTimeout is how long a peer may leave wants unanswered before that
	// counts as a failure. 0 means 5 s.
	RequestTimeout time.Duration

	// StorageLimit is the size in bytes past which the repo collects, by itself,
	// what no pin or running call needs. 0 means never.
	StorageLimit int64

	// GradientInbox is how many bytes of gradients the node keeps. 0 means
	// DefaultGradientInbox.
	GradientInbox int64

	// Log takes the node's diagnostics. Nil discards them.
	Log *slog.Logger
}

// complete fills in the defaults of c, checks it, and parses the network's part.
func (c Config) complete() (Config, peering.Config, error) {
	c.Network = cmp.Or(c.Network, Public)
	c.MaxConnections = cmp.Or(c.MaxConnections, DefaultMaxConnections)
	c.Compression = cmp.Or(c.Compression, tensorswap.CompressAuto)
	c.Strategy = cmp.Or(c.Strategy, peerscore.BestScore)
	c.RelayServer = cmp.Or(c.RelayServer, RelayOff)
	c.AnnounceInterval = cmp.Or(c.AnnounceInterval, amino.DefaultReprovideInterval)
	c.Log = cmp.Or(c.Log, slog.New(slog.DiscardHandler))
	if err := c.check(); err != nil {
		return c, peering.Config{}, err
	}
	network, err := c.network()
	return c, network, err
}

func (c Config) check() error {
	if _, err := tensorswap.ParseCompression(string(c.Compression)); err != nil {
		return failure.Invalid("%v", err)
	}
	if _, err := peerscore.ParseStrategy(string(c.Strategy)); err != nil {
		return failure.Invalid("%v", err)
	}
	switch {
	case c.Repo == "":
		return failure.Invalid("no repo is named")
	case c.Network != Public && c.Network != Private:
		return failure.Invalid("unknown network %q; choose public or private", c.Network)
	case c.RelayServer != RelayOff && c.RelayServer != RelayCapped && c.RelayServer != RelayUncapped:
		return failure.Invalid("unknown way to relay %q; choose off, capped or uncapped", c.RelayServer)
	case c.MaxConnections < 1 || c.MaxConnections > p2p.MaxConnections:
		return failure.Invalid("the limit on connections to a peer must be from 1 to %d, not %d", p2p.MaxConnections, c.MaxConnections)
	case c.UploadLimit < 0 || c.DownloadLimit < 0 || c.RequestTimeout < 0 || c.AnnounceInterval < 0:
		return failure.Invalid("a limit or a timeout is negative")
	}
	return nil
}

func (c Config) network() (peering.Config, error) {
	listen, listenErr := address.Listen(c.Listen)
	advertise, advertiseErr := address.Advertised(c.Advertise)
	named, namedErr := address.Peers(c.Peers)
	relays, relaysErr := address.Hosts(c.Relays)
	allowed, allowedErr := address.IDs(c.Allow)
	if err := cmp.Or(listenErr, advertiseErr, namedErr, relaysErr, allowedErr); err != nil {
		return peering.Config{}, failure.Invalid("%v", err)
	}
	return peering.Config{
		Private:        c.Network == Private,
		Offline:        c.Offline,
		Transient:      c.Transient,
		Listen:         listen,
		Advertise:      advertise,
		Named:          named,
		Relays:         relays,
		Allowed:        allowed,
		Bootstrap:      c.Bootstrap,
		Routers:        c.Routers,
		MDNS:           !c.NoMDNS,
		MapPorts:       !c.NoPortMapping,
		ServeRelay:     c.RelayServer != RelayOff,
		CapRelay:       c.RelayServer == RelayCapped,
		UploadLimit:    c.UploadLimit,
		DownloadLimit:  c.DownloadLimit,
		StrangerLimit:  max(cmp.Or(c.StrangerLimit, DefaultStrangerLimit), 0),
		MaxConnections: c.MaxConnections,
		Compression:    c.Compression,
		Strategy:       c.Strategy,
		RequestTimeout: c.RequestTimeout,
		Log:            c.Log,
	}, nil
}
