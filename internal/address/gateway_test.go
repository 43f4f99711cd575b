package address

import "testing"

func TestTheGatewayOfARef(t *testing.T) {
	const root = "bafkreibm6jg3ux5qumhcn2b3flc3tyu6dmlb4xa7u5bf44yegnrjhc4yeq"
	for ref, want := range map[string]string{
		" HTTPS://GW.test:443/ipfs/" + root + "/100%?x=1\n": "https://gw.test",
		"http://gw.test:81/under/ipfs/" + root:              "http://gw.test:81/under",
		"https://" + root + ".ipfs.gw.test/a/b":             "https://gw.test",
		"https://gateway.ipfs.test/ipfs/" + root:            "https://gateway.ipfs.test",
		"https://a-test.ipns.gw.test/a":                     "https://gw.test",
		"https://gw.test/ipns/a.test":                       "https://gw.test",
		"https://me:secret@gw.test/ipfs/" + root:            "",
		"ipfs://" + root:                                    "",
		root + "/https://gw.test/ipfs/x":                    "",
	} {
		got, ok := Gateway(ref)
		if ok != (want != "") || ok && got != want {
			t.Errorf("%q: got %q, %v", ref, got, ok)
		}
	}
}

func FuzzGateway(f *testing.F) {
	f.Add("https://a-test.ipns.gw.test:81/a/ipfs/b")
	f.Fuzz(func(t *testing.T, ref string) {
		if server, ok := Gateway(ref); ok && !IsURL(server) {
			t.Errorf("%q gave %q", ref, server)
		}
	})
}
