package config

import (
	"github.com/tensorswap/tswap/cmd/tswap/internal/door"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/pipestream"
)

func doorKeys() []Key {
	verbatim := func(text string) (string, error) { return text, nil }
	return []Key{
		list("serve", "serve", "a door to open, as `PROTOCOL=HOST:PORT`; the protocols are pipestream, aqueduct, pimp and ocapn",
			door.ParseServe, func(s *Settings) *[]string { return &s.Doors.Serve }),
		one("door_host", "", "the `HOST` to put in the doors' URLs (default: the one that they listen on)",
			verbatim, func(s *Settings) *string { return &s.Doors.Host }),
		one("door_cert", "", "a PEM `FILE` with the doors' certificate (default: a self-signed one)",
			verbatim, func(s *Settings) *string { return &s.Doors.Cert }),
		one("door_key", "", "a PEM `FILE` with that certificate's key",
			verbatim, func(s *Settings) *string { return &s.Doors.Key }),
		one("webhook", "", "a `URL` to POST to when PipeStream has stored a document",
			pipestream.ParseWebhook, func(s *Settings) *string { return &s.Doors.Webhook }),
		list("pipestream_limits", "pipestream-limit", "a limit of the PipeStream door, as `NAME=VALUE`",
			pipestream.ParseLimits, func(s *Settings) *[]string { return &s.Doors.PipeStream }),
	}
}
