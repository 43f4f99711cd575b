package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	"golang.org/x/sync/errgroup"

	"github.com/tensorswap/tswap/internal/content/digest"
	"github.com/tensorswap/tswap/internal/system/disk"
)

// The ceiling does the least that any verified transfer over libp2p must do:
// read, send over TCP and TLS, hash with SHA-256, write at an offset, and sync.
// It has no CIDs, wants or store. The receiver reads a listing from one stream,
// and then lane i carries every chunk whose number is i modulo lanes.
const (
	ceilingCommand = "ceiling"
	listProtocol   = "/tswap-bench/list"
	lanes          = 4
	chunkSize      = 1 << 20
)

func laneProtocol(lane int) protocol.ID { return protocol.ID(fmt.Sprint("/tswap-bench/lane/", lane)) }

type listed struct {
	Name   string
	Size   int64
	Folder bool

	file *os.File
}

// runCeiling runs one side: `send LISTEN PATH` or `receive ADDR PATH`. With the null
// device for PATH the receiver only reads, which measures the bare streams.
func runCeiling(ctx context.Context, args []string, stdout io.Writer) error {
	if len(args) != 3 || args[0] != "send" && args[0] != "receive" {
		return errors.New("want ceiling send LISTEN PATH, or ceiling receive ADDR PATH")
	}
	listen := libp2p.NoListenAddrs
	if args[0] == "send" {
		listen = libp2p.ListenAddrStrings(args[1])
	}
	h, err := libp2p.New(listen, libp2p.Security(libp2ptls.ID, libp2ptls.New), libp2p.DisableRelay(),
		libp2p.ResourceManager(new(network.NullResourceManager)), libp2p.DisableMetrics())
	if err != nil {
		return err
	}
	defer h.Close()
	if args[0] == "send" {
		return send(ctx, h, args[2], stdout)
	}
	return receive(ctx, h, args[1], args[2])
}

// send prints the host's address, and serves root until ctx ends.
func send(ctx context.Context, h host.Host, root string, stdout io.Writer) error {
	var listing []listed
	defer func() { closeAll(listing) }()
	err := filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		name, err := filepath.Rel(root, path)
		if err != nil || hidden(name) {
			return err
		}
		f, err := os.Open(path)
		if err != nil {
			return err
		}
		info, err := f.Stat()
		if err == nil {
			listing = append(listing, listed{Name: name, Size: info.Size(), Folder: info.IsDir(), file: f})
		}
		return err
	})
	if err != nil {
		return err
	}
	handle := func(id protocol.ID, write func(io.Writer) error) {
		h.SetStreamHandler(id, func(s network.Stream) {
			defer s.Close()
			if write(s) != nil {
				_ = s.Reset()
			}
		})
	}
	handle(listProtocol, func(w io.Writer) error { return json.NewEncoder(w).Encode(listing) })
	for lane := range lanes {
		handle(laneProtocol(lane), func(w io.Writer) error {
			return eachChunk(listing, lane, func(f *os.File, offset int64, chunk []byte) error {
				_, err := f.ReadAt(chunk, offset)
				if err == nil {
					_, err = w.Write(chunk)
				}
				return err
			})
		})
	}
	fmt.Fprintf(stdout, "%s/p2p/%s\n", h.Addrs()[0], h.ID())
	<-ctx.Done()
	return nil
}

func receive(ctx context.Context, h host.Host, addr, root string) error {
	sender, err := peer.AddrInfoFromString(addr)
	if err != nil {
		return err
	}
	if err := h.Connect(ctx, *sender); err != nil {
		return err
	}
	s, err := h.NewStream(ctx, sender.ID, listProtocol)
	if err != nil {
		return err
	}
	var listing []listed
	if err := json.NewDecoder(s).Decode(&listing); err != nil {
		return err
	}
	defer closeAll(listing)
	bare := root == os.DevNull
	for i := 0; i < len(listing) && !bare; i++ {
		if err := listing[i].create(root); err != nil {
			return err
		}
	}
	var (
		group  errgroup.Group
		syncer disk.Syncer
	)
	for lane := range lanes {
		group.Go(func() error {
			s, err := h.NewStream(ctx, sender.ID, laneProtocol(lane))
			if err != nil {
				return err
			}
			sums := make([]digest.Sum, 0, 2)
			return eachChunk(listing, lane, func(f *os.File, offset int64, chunk []byte) error {
				if _, err := io.ReadFull(s, chunk); err != nil || bare {
					return err
				}
				// The cost is what counts: the benchmark checks the output afterwards. Two
				// halves cost what tswap's pairs of blocks do.
				digest.Append(sums, chunk[:len(chunk)/2], chunk[len(chunk)/2:])
				_, err := f.WriteAt(chunk, offset)
				disk.StartWriteback(f, offset, int64(len(chunk)))
				syncer.Wrote(f, int64(len(chunk)))
				return err
			})
		})
	}
	err = group.Wait()
	for _, entry := range listing {
		if err == nil && entry.file != nil {
			err = entry.file.Sync()
		}
	}
	return errors.Join(err, syncer.Wait())
}

func (l *listed) create(root string) (err error) {
	path := filepath.Join(root, l.Name)
	switch {
	case !filepath.IsLocal(l.Name):
		return fmt.Errorf("the name %q leads out of %s", l.Name, root)
	case l.Folder:
		return os.Mkdir(path, 0o755)
	}
	if l.file, err = os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o644); err != nil {
		return err
	}
	return disk.Allocate(l.file, l.Size)
}

// eachChunk calls move for the lane's chunks, with one buffer for them all.
func eachChunk(listing []listed, lane int, move func(f *os.File, offset int64, chunk []byte) error) error {
	buf, number := make([]byte, chunkSize), 0
	for _, entry := range listing {
		for offset := int64(0); !entry.Folder && offset < entry.Size; offset, number = offset+chunkSize, number+1 {
			if number%lanes != lane {
				continue
			}
			if err := move(entry.file, offset, buf[:min(chunkSize, entry.Size-offset)]); err != nil {
				return err
			}
		}
	}
	return nil
}

func closeAll(listing []listed) {
	for _, entry := range listing {
		_ = entry.file.Close() // What was written has been synced.
	}
}
