package units

import (
	"strings"
	"testing"
)

func TestSizes(t *testing.T) {
	for text, want := range map[string]struct {
		bytes int64
		doubt string
	}{
		"4096": {4096, ""}, " 32\u00a0MB\n": {32e6, ""}, "1.5GiB": {3 << 29, ""}, "50M": {50e6, ""}, "0": {0, ""},
		"50Mbit": {6_250_000, ""}, "1 Gbits": {125e6, ""}, "8Kibit": {1024, ""}, "50Mbps": {6_250_000, ""}, "100kbps": {12_500, ""},
		"50MBit": {6_250_000, ""}, "50MBps": {50e6, ""}, "2 Mbytes": {2e6, ""}, "0.125GB": {125e6, ""},
		"50Mb": {50e6, "write 50MB for bytes, or 50Mbit for bits"}, "4gib": {4 << 30, "4GiB"},
		"50mbps": {6_250_000, "6,250,000 bytes"}, "50MBPS": {50e6, "50,000,000 bytes"}, "1.500MB": {1_500_000, "decimal point"},
	} {
		got, err := ParseSize(text)
		doubt := Doubt(text)
		if err != nil || got != want.bytes || (doubt == "") != (want.doubt == "") || !strings.Contains(doubt, want.doubt) {
			t.Errorf("%q: got %d, %v and %q", text, got, err, doubt)
		}
	}
	for _, text := range []string{"", "fast", "1,5G", "-1", "4bit", "9EiB", "Mbit"} {
		if got, err := ParseSize(text); err == nil {
			t.Errorf("%q: got %d", text, got)
		}
	}
}

func FuzzParseSize(f *testing.F) {
	f.Add("1.500 Mbit")
	f.Add("50mb/s")
	f.Fuzz(func(t *testing.T, text string) {
		Doubt(text)
		if n, _ := ParseSize(text); n < 0 {
			t.Errorf("%q gave %d", text, n)
		}
	})
}
