package repo

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/libp2p/go-libp2p/core/pnet"

	"github.com/tensorswap/tswap/internal/system/disk"
)

// maxSwarmKeyFile is some forty times the size of a key's file.
const maxSwarmKeyFile = 4 << 10

// SwarmKeyFile returns the path of the key of a closed swarm, which need not exist.
func (d Dir) SwarmKeyFile() string { return d.file("swarm.key") }

// SwarmKey returns the key of a closed swarm, or nil if there is none. The file
// is in kubo's format.
func (d Dir) SwarmKey() (pnet.PSK, error) {
	path := d.SwarmKeyFile()
	// A link that leads nowhere must not put the node on the open network.
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	key, err := decodeSwarmKey(io.LimitReader(f, maxSwarmKeyFile))
	if err != nil {
		// The decoder's error quotes the file, which is a secret.
		return nil, fmt.Errorf("%s is not a swarm key; copy it again, or remove it and run `tswap swarm-key create`", path)
	}
	return key, nil
}

// CreateSwarmKey makes the repo if need be, and a new swarm key in it.
func (d Dir) CreateSwarmKey() error {
	path := d.SwarmKeyFile()
	if _, err := os.Lstat(path); err == nil {
		return fmt.Errorf("%s exists; remove it first if this node is to leave that swarm", path)
	}
	if err := d.Create(); err != nil {
		return err
	}
	var key [32]byte
	_, _ = rand.Read(key[:]) // it never fails
	return disk.WriteFile(path, fmt.Appendf(nil, "/key/swarm/psk/1.0.0/\n/base16/\n%x\n", key), 0o600)
}

// FirstPublicAdd reports whether it is being called for the first time on this
// repo. If that cannot be recorded, every time is the first.
func (d Dir) FirstPublicAdd() bool { return !d.mark("told-public") }
