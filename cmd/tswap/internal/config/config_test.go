package config

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

const sample = `# Our cluster
network = "private"   # nothing leaves it

listen = [
  # both
  "/ip4/127.0.0.1/tcp/0",
  "/ip4/127.0.0.1/udp/0/quic-v1",
]

# a gigabit
upload-limit = 125_000_000
`

func write(t testing.TB, text string) string {
	path := filepath.Join(t.TempDir(), "config.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// The node exempts what is shared from its own default, and not from a limit that it is given.
func TestTheStrangerLimitIsPassedOnOnlyWhenSet(t *testing.T) {
	for text, want := range map[string]int64{"": 0, `stranger_limit = "10MB"`: 10e6} {
		if got, _, err := Load(write(t, text), nil); err != nil || got.Node.StrangerLimit != want {
			t.Errorf("%q gave %d, %v", text, got.Node.StrangerLimit, err)
		}
	}
}

func TestTheFileReadsTheSameHoweverItWasSaved(t *testing.T) {
	want, _, err := Load(write(t, sample), nil)
	if err != nil || want.Node.Network != "private" || len(want.Node.Listen) != 2 || want.Node.UploadLimit != 125e6 || want.Node.MaxConnections != 32 {
		t.Fatalf("%+v, %v", want, err)
	}
	crlf := strings.ReplaceAll(sample, "\n", "\r\n")
	variants := []string{"\ufeff" + sample, crlf, strings.ReplaceAll(sample, "\n", "\r"), strings.TrimSpace(sample)}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			text, _ := unicode.UTF16(order, mark).NewEncoder().String(crlf)
			variants = append(variants, text)
		}
	}
	for _, text := range variants {
		if got, _, err := Load(write(t, text), nil); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: %+v, %v", text[:12], got, err)
		}
	}
}

func TestAMistakeIsNamedWithItsLine(t *testing.T) {
	for line, want := range map[string]string{
		`netwrok = "public"`:      `line 12: unknown key "netwrok"`,
		`compression = "zstd"`:    `line 12: compression: unknown compression "zstd"`,
		`download_limit = "1,5G"`: `line 12: download_limit: "1,5G" is not a size`,
		`download_limit = 50`:     `line 12: download_limit: "50" is 50 bytes a second`,
		`timeout = 30`:            `line 12: timeout: "30" is not a duration`,
		`timeout = ["1s", "2s"]`:  `line 12: timeout: it takes one value`,
		`upload_limit = "1MB"`:    `line 12: upload_limit is already set on line 11`,
		`network = "public"`:      `line 12:`,
		`strategy = round-robin`:  `line 12:`,
		`[node]`:                  `line 12: unknown section "node"`,
	} {
		if _, _, err := Load(write(t, sample+line), nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", line, err)
		}
	}
}

func TestAFlagBeatsTheEnvironmentWhichBeatsTheFile(t *testing.T) {
	t.Setenv("TSWAP_NETWORK", "public")
	t.Setenv("TSWAP_UPLOAD_LIMIT", "1MB")
	s, _, err := Load(write(t, sample), map[string][]string{"upload-limit": {"2 MiB/s"}})
	if err != nil || s.Node.Network != "public" || s.Node.UploadLimit != 2<<20 || len(s.Node.Listen) != 2 {
		t.Errorf("%+v, %v", s, err)
	}
	_, _, err = Load(write(t, sample), map[string][]string{"timeout": {"soon"}})
	if _, ok := errors.AsType[ValueError](err); !ok || !strings.HasPrefix(err.Error(), "--timeout:") {
		t.Error(err)
	}
}

func TestSetChangesOneKeyAndKeepsTheRest(t *testing.T) {
	path := write(t, sample)
	for _, change := range [][]string{{"listen", "/ip4/127.0.0.1/tcp/1"}, {"upload_limit"}, {"timeout", "1m"}} {
		key, _ := Find(change[0])
		if err := Set(path, key, append([]string(nil), change[1:]...)); err != nil {
			t.Fatal(err)
		}
	}
	want := "# Our cluster\nnetwork = \"private\"   # nothing leaves it\n\nlisten = [\"/ip4/127.0.0.1/tcp/1\"]\n\n# a gigabit\ntimeout = \"1m\"\n"
	if got, _ := os.ReadFile(path); string(got) != want {
		t.Errorf("the file is now:\n%s", got)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample))
	f.Add([]byte("\xff\xfe[\x00a\x00]\x00"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		file, err := parse(raw)
		if err != nil {
			if !strings.HasPrefix(err.Error(), "line ") {
				t.Errorf("no line in %q", err)
			}
			return
		}
		for _, e := range file.entries {
			if e.first >= e.end || e.end > len(file.lines) {
				t.Errorf("%+v lies outside %d lines", e, len(file.lines))
			}
		}
	})
}
