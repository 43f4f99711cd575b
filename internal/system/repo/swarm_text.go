package repo

import (
	"bytes"
	"io"
	"strings"

	"github.com/libp2p/go-libp2p/core/pnet"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// decodeSwarmKey reads a key in kubo's format, whatever white space or byte-order mark
// pasting it has added.
func decodeSwarmKey(r io.Reader) (pnet.PSK, error) {
	raw, err := io.ReadAll(r)
	if err != nil {
		return nil, err
	}
	key, exactErr := pnet.DecodeV1PSK(bytes.NewReader(raw))
	if exactErr == nil {
		return key, nil
	}
	text, _, _ := transform.Bytes(unicode.BOMOverride(unicode.UTF8.NewDecoder()), raw) // bad bytes become U+FFFD
	words := strings.Fields(strings.NewReplacer("\u200b", "", "\x00", "").Replace(string(text)))
	// In a binary key, white space may be part of the key.
	if len(words) < 3 || words[1] == "/bin/" {
		return nil, exactErr
	}
	return pnet.DecodeV1PSK(strings.NewReader(words[0] + "\n" + words[1] + "\n" + strings.Join(words[2:], "")))
}
