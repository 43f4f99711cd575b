package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"

	"github.com/quic-go/quic-go"

	"github.com/tensorswap/tswap/internal/rig"
)

// The bare stream is the most that anything on quic-go can do: a file is read and
// written to one stream, and the other end counts the bytes and drops them. Nothing
// is hashed, stored or synced.
const (
	quicCommand   = "bare-quic"
	bareStreamRow = "a bare quic-go stream"
)

var bareQUIC = &quic.Config{
	InitialStreamReceiveWindow: 8 << 20, MaxStreamReceiveWindow: 32 << 20,
	InitialConnectionReceiveWindow: 8 << 20, MaxConnectionReceiveWindow: 32 << 20,
}

func bareStream(r *rig.Rig, m *model) (sample, error) {
	taker, address, err := startServingRole(r, quicCommand, "take", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	args := []string{quicCommand, "give", address}
	for name, entry := range m.tree {
		if !entry.Folder {
			args = append(args, filepath.Join(m.path, name))
		}
	}
	give := func() (*rig.Process, error) { return startRole(r, args...) }
	return exchange{server: taker, client: give, upload: true, want: strconv.FormatInt(m.size, 10)}.time(r, m)
}

// runQUIC runs one side: `take HOST:PORT`, or `give HOST:PORT FILE…`.
func runQUIC(ctx context.Context, args []string, stdout io.Writer) error {
	switch {
	case len(args) == 2 && args[0] == "take":
		return takeStream(ctx, args[1], stdout)
	case len(args) > 2 && args[0] == "give":
		return giveStream(ctx, args[1], args[2:], stdout)
	}
	return errors.New("want bare-quic take HOST:PORT, or bare-quic give HOST:PORT and files")
}

// takeStream prints its address, and answers one stream with its length.
func takeStream(ctx context.Context, address string, stdout io.Writer) error {
	config, err := selfSigned(quicCommand)
	if err != nil {
		return err
	}
	l, err := quic.ListenAddr(address, config, bareQUIC)
	if err != nil {
		return err
	}
	defer l.Close()
	fmt.Fprintln(stdout, l.Addr())
	conn, err := l.Accept(ctx)
	if err != nil {
		return err
	}
	stream, err := conn.AcceptStream(ctx)
	if err != nil {
		return err
	}
	n, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, stream, make([]byte, chunkSize))
	if err == nil {
		_, err = io.WriteString(stream, strconv.FormatInt(n, 10))
	}
	if err := errors.Join(err, stream.Close()); err != nil {
		return err
	}
	<-ctx.Done()
	return nil
}

// giveStream prints how many bytes the other end counted.
func giveStream(ctx context.Context, address string, files []string, stdout io.Writer) error {
	// The other end is this program, on this machine.
	conn, err := quic.DialAddr(ctx, address, &tls.Config{InsecureSkipVerify: true, NextProtos: []string{quicCommand}}, bareQUIC)
	if err != nil {
		return err
	}
	defer func() { _ = conn.CloseWithError(0, "") }()
	stream, err := conn.OpenStream()
	if err != nil {
		return err
	}
	buf := make([]byte, chunkSize)
	for _, name := range files {
		f, err := os.Open(name)
		if err != nil {
			return err
		}
		_, err = io.CopyBuffer(stream, struct{ io.Reader }{f}, buf)
		if err := errors.Join(err, f.Close()); err != nil {
			return err
		}
	}
	if err := stream.Close(); err != nil {
		return err
	}
	_, err = io.Copy(stdout, stream)
	return err
}
