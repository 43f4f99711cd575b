package address

import (
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
)

var names = map[string]string{
	"\t/ipns/Models.Example.org./a b\n":                    "/ipns/models.example.org/a b",
	"ipns://example.org/a%20b?x#y":                         "/ipns/example.org/a b",
	"https://gateway.example/ipns/example.org/ipfs/f":      "/ipns/example.org/ipfs/f",
	"https://my--models-example-org.ipns.gateway.example/": "/ipns/my-models.example.org",
}

func TestEverySpellingOfANameIsRead(t *testing.T) {
	for text, want := range names {
		if name, ok, err := ParseName(text); !ok || err != nil || path.Join(name.String(), path.Join(name.Path...)) != want {
			t.Errorf("%q: %+v, %v, %v; want %s", text, name, ok, err, want)
		}
	}
	key, _ := peer.Decode(id)
	for _, text := range []string{"/ipns/" + id, Name{Key: key}.String()} {
		if name, _, _ := ParseName(text); name.Key != key || !strings.HasPrefix(name.String(), "/ipns/k51") {
			t.Errorf("%q: %+v", text, name)
		}
	}
	for _, text := range []string{"/ipns/", "/ipns/word", "/ipns/a..b", "/ipns/a b.org", "/ipns/example.org/../x", "/ipns/" + v1} {
		if name, ok, err := ParseName(text); !ok || err == nil {
			t.Errorf("%q was read as %+v", text, name)
		}
	}
	for _, text := range []string{v1 + "/ipns/a.b", "https://gateway.example/ipfs/" + v1 + "/ipns/a.b", "https://" + v1 + ".ipfs.gateway.example/ipns/a.b"} {
		if _, ok, _ := ParseName(text); ok {
			t.Errorf("%q was taken for a name", text)
		}
	}
}

func FuzzParseName(f *testing.F) {
	for text := range names {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		name, ok, err := ParseName(text)
		if !ok || err != nil {
			return
		}
		if again, _, err := ParseName(name.String()); err != nil || again.Key != name.Key || again.Domain != name.Domain || slices.Contains(name.Path, "..") {
			t.Errorf("%q gave %+v", text, name)
		}
	})
}

var servers = map[string]string{
	"HTTPS://Gateway.Example:443/":                       "https://gateway.example",
	"http://gateway.example:8080/pre/ipfs/" + v1 + "?x=": "http://gateway.example:8080/pre",
	"https://gateway.example/ipfs":                       "https://gateway.example",
	"https://user:secret@gateway.example":                "",
	"https://":                                           "",
	"ftp://gateway.example":                              "",
}

func TestAServerHasOneSpelling(t *testing.T) {
	for text, want := range servers {
		if got, err := Server(text); got != want || (err != nil) != (want == "") || err != nil && strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: %q, %v; want %q", text, got, err, want)
		}
	}
}

func FuzzServer(f *testing.F) {
	for text := range servers {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if got, err := Server(text); err == nil && (!strings.HasPrefix(got, "http") || strings.ContainsAny(got, "?#\n\x1b")) {
			t.Errorf("%q gave %q", text, got)
		}
	})
}

func TestAutoStandsForTheStandardList(t *testing.T) {
	standard := []string{"https://standard.example"}
	for values, want := range map[string]string{"": standard[0], "none": "", "http://own.example,auto": "http://own.example " + standard[0]} {
		if got, err := Routers(strings.Fields(values), standard); err != nil || strings.Join(got, " ") != want {
			t.Errorf("%q: %q, %v", values, got, err)
		}
	}
}
