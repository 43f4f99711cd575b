package ocapn

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
)

var errLongManifest = fmt.Errorf("a manifest has at most %d bytes", transfer.MaxManifest)

// withHeaderLine puts header before stream, as one line of JSON. A manifest travels this
// way because it may be too large for a message.
func withHeaderLine(header any, stream io.Reader) (io.Reader, error) {
	line, err := json.Marshal(header)
	if len(line) > transfer.MaxManifest {
		err = errLongManifest
	}
	return io.MultiReader(bytes.NewReader(append(line, '\n')), stream), err
}

// readHeaderLine decodes the line that withHeaderLine wrote, and returns what follows it.
func readHeaderLine(stream io.Reader, into any) (rest io.Reader, _ error) {
	var line []byte
	r := bufio.NewReader(stream)
	for {
		piece, err := r.ReadSlice('\n')
		if len(line)+len(piece) > transfer.MaxManifest+1 {
			return nil, errLongManifest
		}
		line = append(line, piece...)
		switch {
		case err == nil:
			return r, json.Unmarshal(line, into)
		case errors.Is(err, io.EOF):
			return nil, errors.New("the stream does not start with a line that holds its manifest")
		case !errors.Is(err, bufio.ErrBufferFull):
			return nil, err
		}
	}
}

// readCloser is a reader with a function that closes it.
type readCloser struct {
	io.Reader
	close func() error
}

func (r readCloser) Close() error { return r.close() }
