package node_test

import (
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/go-cid"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/miekg/dns"

	"github.com/tensorswap/tswap/bitswap"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/tensorswap"
)

func naming(peers ...addressed) func(*node.Config) {
	return func(c *node.Config) { c.Peers = from(peers...).From }
}

func oneOff(c *node.Config) { c.Transient = true }

// registry is a DHT server that holds no content, and counts the announcements
// of one CID.
type registry struct {
	*dht.IpfsDHT
	watched atomic.Pointer[cid.Cid]
	heard   atomic.Int32
	stored  atomic.Bool // it has been given a name
}

func newRegistry(t *testing.T) *registry {
	r := new(registry)
	r.IpfsDHT = must(dht.New(newHost(t), dht.ProtocolExtension("/lan"), dht.Mode(dht.ModeServer), dht.DisableAutoRefresh(),
		dht.OnRequestHook(func(_ context.Context, _ network.Stream, m *pb.Message) {
			if m.GetType() == pb.Message_PUT_VALUE {
				r.stored.Store(true)
			}
			if c := r.watched.Load(); c != nil && m.GetType() == pb.Message_ADD_PROVIDER && string(m.GetKey()) == string(c.Hash()) {
				r.heard.Add(1)
			}
		})))
	t.Cleanup(func() { r.Close() })
	return r
}

func (r *registry) Addrs() []string {
	return []string{r.Host().Addrs()[0].String() + "/p2p/" + r.PeerID().String()}
}

func (r *registry) lists(n *node.Node, root string) bool {
	providers := must(r.ProviderStore().GetProviders(context.Background(), cid.MustParse(root).Hash()))
	return slices.ContainsFunc(providers, func(p peer.AddrInfo) bool { return p.ID.String() == n.ID() })
}

func TestADownloadIsAnnouncedAfterARestartAndOnSchedule(t *testing.T) {
	t.Parallel()
	files, seeder, repo := tree{"a/b": random(510, 2*mib), "c": []byte("c")}, newNode(t), t.TempDir()
	root, inRepo := share(t, seeder, files), func(c *node.Config) { c.Repo = repo }
	dropped := share(t, seeder, tree{"": []byte("unpinned")})
	file := must(seeder.List(t.Context(), root+"/a", node.FetchOptions{}))[0].CID

	first := newNode(t, inRepo, oneOff)
	get(t, first, root, node.GetOptions{FetchOptions: from(seeder)})
	must(first.Pin(t.Context(), dropped, node.PinOptions{FetchOptions: from(seeder)}))
	must(first.Unpin(t.Context(), dropped))
	first.Close()
	seeder.Close()

	hub := newRegistry(t)
	hub.watched.Store(new(cid.MustParse(root)))
	second := newNode(t, inRepo, naming(hub), func(c *node.Config) { c.AnnounceInterval = 100 * time.Millisecond })
	eventually(t, "it has announced four times", func() bool { return hub.heard.Load() >= 4 && hub.lists(second, file) })
	if hub.lists(second, dropped) {
		t.Error("what was unpinned is announced")
	}
	files.check(t, get(t, newNode(t, oneOff, naming(hub)), root, node.GetOptions{}).Path)
}

func TestANamedPeerIsKeptConnected(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	n := newNode(t, func(c *node.Config) { c.Peers = []string{h.Addrs()[0].String() + "/p2p/" + h.ID().String()} })
	id := must(peer.Decode(n.ID()))
	eventually(t, "it has connected", func() bool { return peerOf(n, h.ID().String()).Agent != "" })
	_ = h.Network().ClosePeer(id)
	eventually(t, "it has come back", func() bool { return len(h.Network().ConnsToPeer(id)) > 0 })
}

func TestAStalledFetchSearchesAgain(t *testing.T) {
	t.Parallel()
	files, hub := tree{"": random(511, mib+1)}, newRegistry(t)
	root, empty := share(t, newNode(t), files), newNode(t)
	n := newNode(t, oneOff, naming(hub))
	o := node.GetOptions{FetchOptions: from(empty)}
	o.Timeout = time.Hour
	fetching := startGet(t.Context(), t, n, root, o)
	eventually(t, "it has searched", func() bool { return peerOf(n, hub.PeerID().String()).Addr != "" })
	share(t, newNode(t, naming(hub)), files)
	files.check(t, fetching.ok(t).Path)
}

func TestAPrivateNodeTellsItsRootsOnlyToPeersThatItChose(t *testing.T) {
	t.Parallel()
	named, caller := newRegistry(t), newRegistry(t)
	n := newNode(t, naming(named))
	silent := newNode(t, naming(named), func(c *node.Config) { c.NoAnnounce = true })
	if err := caller.Host().Connect(t.Context(), *must(peer.AddrInfoFromString(n.Addrs()[0]))); err != nil {
		t.Fatal(err)
	}
	eventually(t, "the caller has been answered", func() bool { return caller.RoutingTable().Size() > 0 })
	unannounced := share(t, silent, tree{"": []byte("quiet")})
	root := share(t, n, tree{"": []byte("for the swarm")})
	eventually(t, "it has announced", func() bool { return named.lists(n, root) })
	if named.lists(silent, unannounced) {
		t.Error("NoAnnounce had no effect")
	}
	// Publish returns only when every member has been told.
	key := string(ipns.NameFromPeer(must(peer.Decode(n.ID()))).RoutingKey())
	must(n.Publish(t.Context(), root, node.FetchOptions{}))
	if caller.lists(n, root) || caller.stored.Load() || must(named.GetValue(t.Context(), key)) == nil {
		t.Error("a peer that only dialed in was told")
	}
}

func TestAnAllowListCoversEveryWireBothWays(t *testing.T) {
	t.Parallel()
	files, friend, stranger := tree{"": []byte("weights")}, newNode(t), newNode(t)
	guarded := newNode(t, func(c *node.Config) { c.Allow = []string{friend.ID()} })
	root := share(t, guarded, files)
	files.check(t, get(t, friend, root, node.GetOptions{FetchOptions: from(guarded)}).Path)

	info := *must(peer.AddrInfoFromString(guarded.Addrs()[0]))
	for _, p := range append([]protocol.ID{tensorswap.Protocol}, bitswap.Protocols()...) {
		h := newHost(t)
		h.Peerstore().AddAddrs(info.ID, info.Addrs, time.Hour)
		if _, err := h.NewStream(t.Context(), info.ID, p); err == nil {
			t.Errorf("a stranger opened %s", p)
		}
	}
	theirs := share(t, stranger, tree{"": []byte("theirs")})
	for _, source := range []addressed{stranger, newWebSeeder(t, blocks{}, nil)} {
		startGet(t.Context(), t, guarded, theirs, node.GetOptions{FetchOptions: from(source)}).fails(t, "allow-list")
	}
}

func TestADamagedSwarmKeyStopsTheNodeAndIsNotQuoted(t *testing.T) {
	t.Parallel()
	repo := t.TempDir()
	if err := os.WriteFile(filepath.Join(repo, "swarm.key"), []byte("a secret\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err := node.New(node.Config{Repo: repo, Network: node.Private, Offline: true})
	wantError(t, err, "swarm.key is not a swarm key")
	if strings.Contains(err.Error(), "secret") {
		t.Error(err)
	}
}

func TestANameOutlivesARestartAndFollowsVersions(t *testing.T) {
	t.Parallel()
	repo := t.TempDir()
	inRepo := func(c *node.Config) { c.Repo = repo }
	alone := newNode(t, inRepo, oneOff)
	v1, v2 := tree{"f": []byte("one")}, tree{"f": []byte("two")}
	published := must(alone.Publish(t.Context(), share(t, alone, v1), node.FetchOptions{}))
	if len(published.Warnings) != 1 {
		t.Errorf("with no peer: %+v", published)
	}
	alone.Close()

	hub := newRegistry(t)
	publisher, reader := newNode(t, inRepo, naming(hub)), newNode(t, oneOff, naming(hub))
	eventually(t, "the name has spread", func() bool {
		value, _ := reader.Resolve(t.Context(), published.Name, node.FetchOptions{})
		return value == published.Value
	})
	if again := must(publisher.Publish(t.Context(), share(t, publisher, v2), node.FetchOptions{})); len(again.Warnings) > 0 {
		t.Error(again.Warnings)
	}
	v2.check(t, get(t, reader, published.Name, node.GetOptions{FetchOptions: from(publisher)}).Path)
	if _, err := reader.Resolve(t.Context(), "/ipns/"+reader.ID(), node.FetchOptions{}); !errors.Is(err, node.ErrUnavailable) {
		t.Errorf("a name that was never published: %v", err)
	}
}

// serveTXT runs a DNS server on loopback, and returns its address.
func serveTXT(t *testing.T, records map[string]string) string {
	socket, started := must(net.ListenPacket("udp", "127.0.0.1:0")), make(chan struct{})
	server := &dns.Server{PacketConn: socket, NotifyStartedFunc: func() { close(started) }, Handler: dns.HandlerFunc(func(w dns.ResponseWriter, q *dns.Msg) {
		answer, name := new(dns.Msg).SetRcode(q, dns.RcodeNameError), q.Question[0].Name
		if text, ok := records[name]; ok {
			answer.Rcode = dns.RcodeSuccess
			answer.Answer = []dns.RR{&dns.TXT{Hdr: dns.RR_Header{Name: name, Rrtype: dns.TypeTXT, Class: dns.ClassINET}, Txt: []string{text}}}
		}
		_ = w.WriteMsg(answer)
	})}
	go func() { _ = server.ActivateAndServe() }()
	<-started
	t.Cleanup(func() { _ = server.Shutdown() })
	return socket.LocalAddr().String()
}

func TestDNSLinksLeadToPathsAndToOtherNames(t *testing.T) {
	t.Parallel()
	seeder := newNode(t)
	root := share(t, seeder, tree{"llama/8b/f": []byte("weights")})
	key := must(seeder.Publish(t.Context(), root+"/llama", node.FetchOptions{})).Name
	server := serveTXT(t, map[string]string{
		"_dnslink.models.test.": "dnslink=/ipfs/" + root,
		"_dnslink.small.test.":  "dnslink=" + key + "/8b",
		"_dnslink.loop.test.":   "dnslink=/ipns/loop.test",
	})
	n := newNode(t, func(c *node.Config) { c.DNSServer = server })
	for _, ref := range []string{"/ipns/models.test/llama/8b/f", "ipns://small.test/f"} {
		tree{"": []byte("weights")}.check(t, get(t, n, ref, node.GetOptions{FetchOptions: from(seeder)}).Path)
	}
	for ref, text := range map[string]string{"/ipns/loop.test": "more than 8 names", "/ipns/none.test": "has no TXT record", "/ipns/word": "neither an IPNS key"} {
		_, err := n.Resolve(t.Context(), ref, node.FetchOptions{})
		wantError(t, err, text)
	}
	_, err := seeder.Resolve(t.Context(), "/ipns/models.test", node.FetchOptions{})
	wantError(t, err, "dns_server")
}
