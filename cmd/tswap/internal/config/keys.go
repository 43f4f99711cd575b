// Package config reads and edits a repo's settings.
//
// Every setting has one Key, which gives it its name in the file, its environment
// variable and its flag. A flag beats the environment, which beats the file.
package config

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door"
	"github.com/tensorswap/tswap/cmd/tswap/internal/units"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/peerscore"
	"github.com/tensorswap/tswap/tensorswap"
)

// Settings is all that can be set.
type Settings struct {
	Node node.Config
	HTTP string
	// HTTPHeldOnly is the opposite of http_fetch. It is nil for "auto".
	HTTPHeldOnly *bool
	Doors        door.Config
	Profile      model.Profile
	Timeout      time.Duration
}

// Key is one setting.
type Key struct {
	// Name is its name in the file, and Flag on the command line.
	Name, Flag string
	// Help says what it is. A word in back quotes names its value.
	Help string
	// Default is its value when nothing sets it, with commas between a list's items.
	Default string
	List    bool
	set     func(s *Settings, values []string) error
}

// Env returns the name of the key's environment variable.
func (k Key) Env() string { return "TSWAP_" + strings.ToUpper(k.Name) }

// one makes a key that has a single value. parse reads it, and field says where it goes.
func one[T any](name, fallback, help string, parse func(string) (T, error), field func(*Settings) *T) Key {
	return Key{Name: name, Flag: strings.ReplaceAll(name, "_", "-"), Help: help, Default: fallback,
		set: func(s *Settings, values []string) (err error) {
			if len(values) != 1 {
				return errors.New("it takes one value")
			}
			*field(s), err = parse(address.Trim(values[0]))
			return err
		}}
}

// list makes a key that has any number of values, which check must accept.
func list[T any](name, flag, help string, check func([]string) (T, error), field func(*Settings) *[]string) Key {
	return Key{Name: name, Flag: flag, Help: help, List: true,
		set: func(s *Settings, values []string) error {
			values = trimEach(values)
			_, err := check(values)
			*field(s) = values
			return err
		}}
}

// Keys returns every setting, in the order in which to show them.
func Keys() []Key {
	return slices.Concat(commonKeys(), networkKeys(), doorKeys())
}

func commonKeys() []Key {
	return []Key{
		one("network", "public", "the `NETWORK` to join: public, or private for the named peers alone",
			parseNetwork, func(s *Settings) *node.Network { return &s.Node.Network }),
		list("listen", "listen", "a `MULTIADDR` to listen on (default: all interfaces, ports 4747 and 4748)",
			address.Listen, func(s *Settings) *[]string { return &s.Node.Listen }),
		list("peers", "peer", "the `ADDR` of a trusted peer",
			address.Peers, func(s *Settings) *[]string { return &s.Node.Peers }),
		one("http", "127.0.0.1:0", "the `HOST:PORT` of the daemon's HTTP server",
			parseHostPort, func(s *Settings) *string { return &s.HTTP }),
		one("http_fetch", "auto", "`WHETHER` HTTP requests may fetch what the node lacks: on, off, or auto for only on loopback",
			parseHeldOnly, func(s *Settings) **bool { return &s.HTTPHeldOnly }),
		one("upload_limit", "0", "send at most this `SIZE` a second, to all peers together; 0 is no limit",
			parseRate, func(s *Settings) *int64 { return &s.Node.UploadLimit }),
		one("download_limit", "0", "receive at most this `SIZE` a second, from all peers together; 0 is no limit",
			parseRate, func(s *Settings) *int64 { return &s.Node.DownloadLimit }),
		one("stranger_limit", "10MB", "send at most this `SIZE` a second to each unnamed peer on a public address; 0 is no limit. Unless it is set, what share serves is exempt",
			parseStrangerLimit, func(s *Settings) *int64 { return &s.Node.StrangerLimit }),
		one("max_connections", "32", "use up to `N` connections to a peer, while more add speed; from 1 to 64",
			parseConnections, func(s *Settings) *int { return &s.Node.MaxConnections }),
		one("compression", "auto", "`WHEN` to compress blocks on the wire: auto, on or off",
			tensorswap.ParseCompression, func(s *Settings) *tensorswap.Compression { return &s.Node.Compression }),
		one("strategy", "best-score", "the `STRATEGY` for choosing a peer: best-score, fastest-first, highest-bandwidth, round-robin or least-loaded",
			peerscore.ParseStrategy, func(s *Settings) *peerscore.Strategy { return &s.Node.Strategy }),
		one("request_timeout", "5s", "count it as a peer's failure when it is silent for this `DURATION`",
			parseDuration, func(s *Settings) *time.Duration { return &s.Node.RequestTimeout }),
		one("timeout", "30s", "give up a fetch after this `DURATION` without progress",
			parseDuration, func(s *Settings) *time.Duration { return &s.Timeout }),
		one("storage_limit", "0", "collect what no pin needs when the repo passes this `SIZE`; 0 is never",
			ParseSize, func(s *Settings) *int64 { return &s.Node.StorageLimit }),
		one("gradient_inbox", "4GiB", "keep at most this `SIZE` of gradients",
			ParseSize, func(s *Settings) *int64 { return &s.Node.GradientInbox }),
		one("profile", "tensor-v1", "the `PROFILE` that cuts files into blocks: tensor-v1, unixfs-v1-2025 or unixfs-v0-2015",
			model.ParseProfile, func(s *Settings) *model.Profile { return &s.Profile }),
	}
}

// Find returns the key that has a name, which may be spelled as its flag is.
func Find(name string) (Key, error) {
	name = address.Trim(name)
	var names []string
	for _, k := range Keys() {
		if name == k.Name || name == k.Flag {
			return k, nil
		}
		names = append(names, k.Name)
	}
	return Key{}, fmt.Errorf("unknown key %q; the keys are %s", name, strings.Join(names, ", "))
}

func parseNetwork(text string) (node.Network, error) {
	if n := node.Network(text); n == node.Public || n == node.Private {
		return n, nil
	}
	return "", fmt.Errorf("unknown network %q; choose public or private", text)
}

func parseHeldOnly(fetch string) (*bool, error) {
	heldOnly, ok := map[string]*bool{"auto": nil, "on": new(false), "off": new(true)}[fetch]
	if !ok {
		return nil, fmt.Errorf("%q is not auto, on or off", fetch)
	}
	return heldOnly, nil
}

func parseHostPort(text string) (string, error) {
	_, port, err := net.SplitHostPort(text)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
		return "", fmt.Errorf("%q is not HOST:PORT, such as 127.0.0.1:8747", text)
	}
	return text, nil
}

// ParseSize reads a number of bytes, such as 4096, 32MB, 1.5GiB or 50Mbit.
func ParseSize(text string) (int64, error) { return units.ParseSize(text) }

// minRate is the slowest limit at which peers do not take the node for dead.
const minRate = 1000

func parseRate(text string) (int64, error) {
	n, err := ParseSize(strings.TrimSuffix(text, "/s"))
	if err != nil || n == 0 || n >= minRate {
		return n, err
	}
	if text == strconv.FormatInt(n, 10) {
		return 0, fmt.Errorf("%q is %d bytes a second; give a unit, as in %sMB", text, n, text)
	}
	return 0, fmt.Errorf("%q is %d bytes a second; the least is %d", text, n, minRate)
}

func parseConnections(text string) (int, error) {
	n, err := strconv.Atoi(text)
	if err != nil || n < 1 || n > 64 {
		return 0, fmt.Errorf("%q is not a number from 1 to 64", text)
	}
	return n, nil
}

func parseStrangerLimit(text string) (int64, error) {
	n, err := parseRate(text)
	if n == 0 {
		n = -1 // node.Config takes 0 for the default, and a negative value for no limit
	}
	return n, err
}

func parseDuration(text string) (time.Duration, error) {
	d, err := time.ParseDuration(text)
	if err != nil || d <= 0 {
		return 0, fmt.Errorf("%q is not a duration above zero, such as 30s or 5m", text)
	}
	return d, nil
}
