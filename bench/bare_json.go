package main

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"

	"github.com/tensorswap/tswap/internal/rig"
)

// Bare JSON is a file as {"value": BASE64} lines on one TLS connection, through
// encoding/json. The other end decodes the bytes, counts them and drops them.
const (
	jsonCommand = "bare-json"
	bareJSONRow = "base64 JSON over bare TLS"
)

type jsonPiece struct {
	Value []byte `json:"value"`
}

func bareJSON(r *rig.Rig, m *model) (sample, error) {
	giver, address, err := startServingRole(r, jsonCommand, "give", m.path)
	if err != nil {
		return nil, err
	}
	take := func() (*rig.Process, error) { return startRole(r, jsonCommand, "take", address) }
	return exchange{server: giver, client: take, want: strconv.FormatInt(m.size, 10)}.time(r, m)
}

func runJSON(ctx context.Context, args []string, stdout io.Writer) error {
	switch {
	case len(args) == 2 && args[0] == "give":
		return giveJSON(ctx, args[1], stdout)
	case len(args) == 2 && args[0] == "take":
		return takeJSON(args[1], stdout)
	}
	return errors.New("want bare-json give FILE, or bare-json take HOST:PORT")
}

// giveJSON prints its address, and sends the file to the first who connects.
func giveJSON(ctx context.Context, path string, stdout io.Writer) error {
	config, err := selfSigned()
	if err != nil {
		return err
	}
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	l, err := tls.Listen("tcp", "127.0.0.1:0", config)
	if err != nil {
		return err
	}
	defer l.Close()
	fmt.Fprintln(stdout, l.Addr())
	conn, err := l.Accept()
	if err != nil {
		return err
	}
	for buf, enc := make([]byte, 192<<10), json.NewEncoder(conn); err == nil; {
		var n int
		n, err = f.Read(buf)
		if n > 0 {
			err = enc.Encode(jsonPiece{buf[:n]})
		}
	}
	_ = conn.Close()
	if !errors.Is(err, io.EOF) {
		return err
	}
	<-ctx.Done()
	return nil
}

// takeJSON prints how many bytes it decoded.
func takeJSON(address string, stdout io.Writer) error {
	// The other end is this program, on this machine.
	conn, err := tls.Dial("tcp", address, &tls.Config{InsecureSkipVerify: true})
	if err != nil {
		return err
	}
	defer conn.Close()
	for total, dec := int64(0), json.NewDecoder(conn); ; {
		var piece jsonPiece
		if err := dec.Decode(&piece); errors.Is(err, io.EOF) {
			_, err = fmt.Fprint(stdout, total)
			return err
		} else if err != nil {
			return err
		}
		total += int64(len(piece.Value))
	}
}
