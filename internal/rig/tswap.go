package rig

import "slices"

// TswapOptions describes a tswap node. The zero value is on loopback and TCP.
type TswapOptions struct {
	Host      *Host
	Transport Transport // that a daemon listens on
	Flags     []string  // for every command, as in --compression off
}

// Tswap is a tswap node on the private network.
type Tswap struct{ Node }

// Fetched is what `tswap get --json` prints.
type Fetched struct {
	CID            string  `json:"cid"`
	Bytes          int64   `json:"bytes"`
	WireBytes      int64   `json:"wire_bytes"`
	DuplicateBytes int64   `json:"duplicate_bytes"`
	ReusedBytes    int64   `json:"reused_bytes"`
	Seconds        float64 `json:"seconds"`
	Peers          []struct {
		ID          string `json:"id"`
		Protocol    string `json:"protocol"`
		Bytes       int64  `json:"bytes"`
		Connections int    `json:"connections"`
		Transport   string `json:"transport"`
		Throttled   int64  `json:"throttled"`
	} `json:"peers"`
}

// Tswap returns a node with a fresh repo and no daemon.
func (r *Rig) Tswap(o TswapOptions) *Tswap {
	repo := r.Path("tswap")
	return &Tswap{Node{
		Repo: repo, Host: o.Host, rig: r, transport: o.Transport,
		program: append([]string{r.programs.Tswap, "--repo", repo, "--network", "private"}, o.Flags...),
	}}
}

// StartDaemon starts a daemon, and returns once it is ready.
func (t *Tswap) StartDaemon(flags ...string) error {
	err := t.startDaemon("ready", append([]string{"daemon", "--listen", t.transport.Listen(t.Host)}, flags...))
	if err != nil {
		return err
	}
	var self struct {
		ID    string   `json:"id"`
		Addrs []string `json:"addrs"`
	}
	if err := t.RunJSON(&self, "id", "--json"); err != nil {
		return err
	}
	return t.identify(self.ID, self.Addrs)
}

// Add imports a file or folder, and returns its CID.
func (t *Tswap) Add(path string, flags ...string) (string, error) {
	return t.add(slices.Concat([]string{"add", "-q"}, flags, []string{path})...)
}

// Get fetches ref into the path out.
func (t *Tswap) Get(ref, out string, flags ...string) (Fetched, error) {
	var f Fetched
	err := t.RunJSON(&f, append([]string{"get", ref, "-o", out, "--json"}, flags...)...)
	return f, err
}
