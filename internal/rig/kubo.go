package rig

import (
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// KuboOptions describes a kubo node. The zero value is stock kubo on loopback and TCP.
type KuboOptions struct {
	Host      *Host
	Transport Transport // the only one that it listens on or dials
	// Tuned applies the fastest settings known for large files: the
	// unixfs-v1-2025 import profile, and wider Bitswap queues.
	Tuned bool
	// Config sets further keys, named as for `ipfs config`.
	Config map[string]any
}

// Kubo is a kubo node under the test profile, which leaves it no bootstrap
// peers, delegated routers or mDNS.
type Kubo struct{ Node }

// Kubo returns a node with a fresh repo and no daemon.
func (r *Rig) Kubo(o KuboOptions) (*Kubo, error) {
	repo := r.Path("kubo")
	k := &Kubo{Node{
		Repo: repo, Host: o.Host, rig: r, transport: o.Transport,
		program: []string{r.programs.Kubo},
		env:     []string{"IPFS_PATH=" + repo, "IPFS_TELEMETRY=off"},
	}}
	profiles := "test"
	config := map[string]any{
		"Addresses.Swarm":                       []string{o.Transport.Listen(o.Host)},
		"Swarm.Transports.Network.TCP":          o.Transport == TCP,
		"Swarm.Transports.Network.QUIC":         o.Transport == QUIC,
		"Swarm.Transports.Network.Websocket":    o.Transport == WebSocket,
		"Swarm.Transports.Network.WebTransport": false,
		"Swarm.Transports.Network.WebRTCDirect": false,
	}
	if o.Tuned {
		profiles += ",unixfs-v1-2025"
		config["Internal.Bitswap.MaxOutstandingBytesPerPeer"] = 64 << 20
		config["Internal.Bitswap.TaskWorkerCount"] = 16
		config["Internal.Bitswap.EngineTaskWorkerCount"] = 16
	}
	maps.Copy(config, o.Config)
	if _, err := k.Run("init", "--profile", profiles); err != nil {
		return nil, err
	}
	return k, editJSON(filepath.Join(repo, "config"), config)
}

// editJSON sets dotted keys in a file: one write, where `ipfs config` would
// take a process for each.
func editJSON(path string, values map[string]any) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	var root map[string]any
	if err := json.Unmarshal(text, &root); err != nil {
		return err
	}
	for key, value := range values {
		object, names := root, strings.Split(key, ".")
		for _, name := range names[:len(names)-1] {
			child, ok := object[name].(map[string]any)
			if !ok {
				child = map[string]any{}
				object[name] = child
			}
			object = child
		}
		object[names[len(names)-1]] = value
	}
	if text, err = json.Marshal(root); err != nil {
		return err
	}
	return os.WriteFile(path, text, 0o600)
}

// StartDaemon starts a daemon, and returns once it is ready.
func (k *Kubo) StartDaemon(flags ...string) error {
	if err := k.startDaemon("Daemon is ready", append([]string{"daemon"}, flags...)); err != nil {
		return err
	}
	var self struct {
		ID        string
		Addresses []string
	}
	if err := k.RunJSON(&self, "id"); err != nil {
		return err
	}
	return k.identify(self.ID, self.Addresses)
}

// Add imports a file or folder, and returns its CID.
func (k *Kubo) Add(path string, flags ...string) (string, error) {
	return k.add(slices.Concat([]string{"add", "-Q", "-r"}, flags, []string{path})...)
}

// Connect has the daemon dial each address.
func (k *Kubo) Connect(addrs ...string) error {
	_, err := k.Run(append([]string{"swarm", "connect"}, addrs...)...)
	return err
}
