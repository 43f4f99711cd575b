package node

import (
	"cmp"
	"log/slog"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/peerscore"
	"github.com/tensorswap/tswap/tensorswap"
)

// Network says whom a node may contact.
type Network string

// The networks.
const (
	// Public is the IPFS network. Anyone who learns a CID can fetch it.
	Public Network = "public"
	// Private starts from the named peers alone, and makes no other contact.
	Private Network = "private"
)

// DefaultStrangerLimit is what a peer on a public address gets unless it is
// named, in bytes a second.
const DefaultStrangerLimit = 10_000_000

// Config sets up a Node. Only Repo is required.
type Config struct {
	// Repo is the folder for the node's identity and blocks.
	Repo string
	// Network is Public if empty.
	Network Network
	// Listen holds multiaddrs, every one of which must work. Empty means TCP, QUIC
	// and WebSocket on all interfaces, on ports 4747 and 4748 if they are free.
	Listen []string
	// Peers holds the addresses of trusted peers. They are asked for whatever is
	// fetched, and are served without the limit for strangers.
	Peers []string
	// Offline keeps the node off the network altogether.
	Offline bool
	// Transient says that the node will exit after one job, so that it leaves the
	// default ports to a daemon.
	Transient bool

	// UploadLimit and DownloadLimit cap the whole node, in bytes a second. 0 is no
	// limit.
	UploadLimit, DownloadLimit int64
	// StrangerLimit caps the upload to each peer that is on a public address and
	// not in Peers. 0 means DefaultStrangerLimit, and a negative number no limit.
	StrangerLimit int64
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

	// Log takes the node's diagnostics. Nil discards them.
	Log *slog.Logger
}

// complete checks c, fills in its defaults and parses its addresses.
func (c Config) complete() (_ Config, listen []ma.Multiaddr, named []peer.AddrInfo, err error) {
	c.Network = cmp.Or(c.Network, Public)
	c.StrangerLimit = cmp.Or(c.StrangerLimit, DefaultStrangerLimit)
	c.Compression = cmp.Or(c.Compression, tensorswap.CompressAuto)
	c.Strategy = cmp.Or(c.Strategy, peerscore.BestScore)
	c.Log = cmp.Or(c.Log, slog.New(slog.DiscardHandler))

	_, badCompression := tensorswap.ParseCompression(string(c.Compression))
	_, badStrategy := peerscore.ParseStrategy(string(c.Strategy))
	switch bad := cmp.Or(badCompression, badStrategy); {
	case bad != nil:
		return c, nil, nil, invalid("%v", bad)
	case c.Repo == "":
		return c, nil, nil, invalid("no repo is named")
	case c.Network != Public && c.Network != Private:
		return c, nil, nil, invalid("unknown network %q; choose public or private", c.Network)
	case c.UploadLimit < 0 || c.DownloadLimit < 0 || c.RequestTimeout < 0:
		return c, nil, nil, invalid("a limit or a timeout is negative")
	}
	if listen, err = address.Listen(c.Listen); err != nil {
		return c, nil, nil, invalid("%v", err)
	}
	if named, err = address.Peers(c.Peers); err != nil {
		return c, nil, nil, invalid("%v", err)
	}
	return c, listen, named, nil
}
