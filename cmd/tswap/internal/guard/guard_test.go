package guard

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/cmd/tswap/internal/config"
)

const (
	alice = "12D3KooWDpJ7As7BWAwRMfu1VU2WCqNjvq387JEYKDBj4kx6nXTN"
	bob   = "QmNnooDu7bfjPFoTZYxMNLWUQJyrVwtbZg5gBMjTezGAJN"
)

// setOf reads flags, each as NAME=VALUE. It starts no node.
func setOf(t *testing.T, line string) Set {
	flags := make(map[string][]string)
	for word := range strings.FieldsSeq(line) {
		name, value, _ := strings.Cut(word, "=")
		flags[name] = append(flags[name], value)
	}
	dir := t.TempDir()
	s, _, err := config.Load(filepath.Join(dir, "config.toml"), flags)
	if err != nil {
		t.Fatal(err)
	}
	s.Node.Repo = dir
	return Of(s)
}

func TestADaemonLacksAGuardOnlyIfItIsLessStrict(t *testing.T) {
	for _, c := range []struct{ asked, running, want string }{
		{"", "", ""},
		{"network=private", "", "network"},
		{"", "network=private allow=" + alice, ""},
		{"allow=" + alice, "network=private", "allow"},
		{"allow=" + alice, "allow=" + bob, "allow"},
		{"allow=" + alice, "allow=" + alice + "," + bob, "allow"},
		{"allow=" + alice + "," + bob, "allow=" + alice, ""},
		{"allow=" + alice + " peer=/p2p/" + bob, "allow=" + alice + "," + bob, ""},
		{"allow=/ip4/192.0.2.1/tcp/1/p2p/" + alice, "allow=" + alice, ""},
		{"listen=/ip4/127.0.0.1/tcp/0", "", "listen"},
		{"listen=/ip4/192.0.2.1/tcp/0", "listen=/ip4/0.0.0.0/tcp/0", "listen"},
		{"listen=/ip4/192.0.2.1/tcp/0", "listen=/ip4/192.0.2.1/tcp/1,/ip4/127.0.0.1/tcp/1", ""},
		{"listen=/ip4/0.0.0.0/tcp/0", "", ""},
		{"http=127.0.0.1:1", "http=0.0.0.0:1", "http"},
		{"http-fetch=off", "", "http_fetch"},
		{"announce=false", "network=private", "announce"},
		{"announce=false", "allow=" + alice, ""},
		{"mdns=false port-mapping=false", "", "mdns port_mapping"},
		{"bootstrap=none router=https://a.example", "", "bootstrap routers"},
		{"router=https://a.example", "router=none", ""},
		{"dns-server=192.0.2.1", "", "dns_server"},
		{"mdns=false port-mapping=false bootstrap=none router=none dns-server=192.0.2.1", "network=private", ""},
	} {
		lacking := texts(Lapses(setOf(t, c.asked), setOf(t, c.running)), func(l Lapse) string { return l.Setting })
		if got := strings.Join(lacking, " "); got != c.want {
			t.Errorf("asked for %q of a daemon with %q: it lacks %q, want %q", c.asked, c.running, got, c.want)
		}
	}
}
