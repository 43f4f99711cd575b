package routing

import (
	"fmt"
	"testing"

	ds "github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/tensorswap/tswap/internal/address"
)

func TestRecordsStayWithinTheirBoundAndKeepTheNewest(t *testing.T) {
	const most = 20_000
	r := newRecords(most)
	count := func(prefix string) int {
		results, _ := r.Query(t.Context(), query.Query{Prefix: prefix})
		entries, _ := results.Rest()
		return len(entries)
	}
	for i := range 1000 {
		group := fmt.Sprint("/providers/cid", i/3)
		if err := r.Put(t.Context(), ds.NewKey(fmt.Sprint(group, "/peer", i)), []byte("time")); err != nil {
			t.Fatal(err)
		}
		if n := count(group); n == 0 || n > 3 || r.size > most {
			t.Fatalf("%d records of one CID, and %d bytes", n, r.size)
		}
	}
	if n := count("/providers/"); n < most/300 || n > most/recordOverhead {
		t.Errorf("%d records are left", n)
	}
}

// Nothing here is dialed.
var gateways = map[string]struct{ fromNearby, fromAfar string }{
	"/dns4/gateway.example/tcp/443/https":                {"https://gateway.example", "https://gateway.example"},
	"/ip6/2001:db8::1/tcp/8443/tls/http":                 {"https://[2001:db8::1]:8443", "https://[2001:db8::1]:8443"},
	"/ip4/192.0.2.1/tcp/443/tls/sni/named.example/http":  {"https://named.example", "https://named.example"},
	"/ip4/192.0.2.1/tcp/8080/http":                       {"http://192.0.2.1:8080", ""},
	"/dns4/login@gateway.example/tcp/443/https":          {"", ""},
	"/dns4/peer.example/tcp/443/tls/sni/peer.example/ws": {"", ""},
}

func TestAProvidersHTTPAddressBecomesAGateway(t *testing.T) {
	for addr, want := range gateways {
		for trusted, url := range map[bool]string{true: want.fromNearby, false: want.fromAfar} {
			_, found := splitGateways([]ma.Multiaddr{ma.StringCast(addr)}, trusted)
			if (url == "") != (len(found) == 0) || url != "" && (string(found[0].ID) != url || trusted != (len(found[0].Addrs) == 0)) {
				t.Errorf("%s, trusted: %v, gave %q", addr, trusted, found)
			}
		}
	}
}

func FuzzSplitGateways(f *testing.F) {
	for addr := range gateways {
		f.Add(ma.StringCast(addr).Bytes())
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		a, err := ma.NewMultiaddrBytes(raw)
		if err != nil {
			return
		}
		if _, found := splitGateways([]ma.Multiaddr{a}, false); len(found) > 0 && (found[0].ID[:8] != "https://" || len(found[0].Addrs) == 0) {
			t.Errorf("%s gave %q", a, found)
		}
	})
}

func TestTheStandardListsParse(t *testing.T) {
	peers, peersErr := address.Bootstrap(nil, StandardBootstrap())
	urls, urlsErr := address.Routers(nil, StandardRouters())
	if len(peers) == 0 || len(urls) == 0 {
		t.Error(peersErr, urlsErr)
	}
}
