//go:build interop

package main

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/rig"
)

// An edit replaces a pattern in every file whose path matches, wherever the code lives.
type edit struct{ path, pattern, replacement string }

const anyGo = `\.go$`

// breaks leave a tree that still builds. Each must cause a problem that matches each of want.
var breaks = []struct {
	name string
	edit
	want []string
}{
	{"an export", edit{anyGo, `\bParseStrategy\b`, "StrategyNamed"}, []string{`^Go API .*peerscore\.ParseStrategy: removed`}},
	{"a field of an exposed internal type", edit{anyGo, `\bWireSize\b`, "FramedSize"},
		[]string{`^Go API .*Block\.WireSize: removed`, `(?s)^testdata/user: .*WireSize`}},
	{"a method of an exposed internal type", edit{anyGo, `\bLoads\(`, "Burdens("}, []string{`^Go API .*Provider\)\.Loads: removed`}},
	{"the type of such a field", edit{`^internal/wire/`, `(?m)^(\tAfter +)\[\]string((?s).*)`, "${1}IDs$2\ntype IDs []string\n"},
		[]string{`^Go API .*Tensor\.After: changed from \[\]string to`}},
	{"a command", edit{anyGo, `(Use: +)"swarm-key"`, `$1"key"`}, []string{
		`commands.txt: gone from the product: tswap swarm-key create$`, `commands.txt: not listed: tswap key create `, `"tswap key create" needs a step`}},
	{"a flag", edit{anyGo, `"no-pin"`, `"unpinned"`}, []string{`flags.txt: gone from the product: tswap car import --no-pin bool$`}},
	{"a shorthand", edit{anyGo, `"force", "f"`, `"force", ""`}, []string{`flags.txt: gone from the product: tswap pull --force is also -f$`}},
	{"a setting", edit{anyGo, `"gradient_inbox"`, `"inbox"`}, []string{`settings.txt: gone from the product: gradient_inbox value$`}},
	{"a setting's variable", edit{anyGo, `"TSWAP_" \+`, `"TS_" +`}, []string{`settings.txt: gone from the product: timeout from \$TSWAP_TIMEOUT$`}},
	{"an API route", edit{anyGo, `"gradient/rm"`, `"gradient/remove"`}, []string{
		`routes.txt: gone from the product: POST /api/v1/gradient/rm$`, `"POST /api/v1/gradient/remove" needs a step`}},
	{"a mirror route", edit{anyGo, `"refs"`, `"branches"`}, []string{`routes.txt: gone from the product: GET /api/models/{repo}/refs$`}},
	{"a door's route", edit{anyGo, `"DELETE /pimp/`, `"PATCH /pimp/`}, []string{`routes.txt: gone from the product: DELETE /pimp/{id}$`}},
	{"a JSON field whose name others have too", edit{anyGo, `(?s)(Unpinned struct \{.*?json:)"cid"`, `$1"-"`}, []string{
		`json.txt: gone from the product: tswap pin rm \.cid string$`, `json.txt: gone from the product: POST /api/v1/pin/rm gives \.result\.cid string$`}},
	{"a JSON field that is seldom sent", edit{anyGo, `json:"ban_reason`, `json:"why`}, []string{
		`json.txt: gone from the product: tswap peers \.peers\[\]\.ban_reason string$`, `^Go API .*"ban_reason" in JSON: removed`}},
	{"a JSON field of a request", edit{anyGo, `json:"unchecked`, `json:"quick`}, []string{`json.txt: gone from the product: POST /api/v1/pin/ls takes \.unchecked`}},
	{"a metric", edit{anyGo, `peers_blacklisted"`, `peers_banned"`}, []string{`metrics.txt: gone from the product: tswap_peers_blacklisted gauge$`}},
	{"a metric's label", edit{anyGo, `"direction"`, `"way"`}, []string{`metrics.txt: gone from the product: tswap_bandwidth_bytes_per_second{direction="up"}$`}},
	{"a Python name", edit{`__init__\.py$`, ` +"save",\n`, ""}, []string{`python.txt: gone from the product: tswap\.save$`}},
	{"a Python parameter", edit{`^python/src/`, `\bsender:`, "who:"}, []string{`python.txt: gone from the product: tswap\.remove_gradients\(sender\)$`}},
	{"an example", edit{`^stream/aqueduct/example_test\.go$`, `:= selfSigned\(`, ":= aqueduct.SelfSigned("}, []string{`(?s)^examples: .*undefined: aqueduct\.SelfSigned`}},
	{"a line of a list", edit{`lists/flags\.txt$`, `tswap get --force is also -f\n`, ""},
		[]string{`flags.txt: deleted, though release \w+ has it: tswap get --force is also -f$`}},
	{"a library message", edit{`^node/node\.go$`, `\z`, "\nconst advice = \"try again with --harder\"\n"}, []string{`^library messages: node/node.go .*--harder`}},
	{"the excused messages", edit{`lists/library-messages\.txt$`, `\z`, "\"use --excuse\"\n"}, []string{`may only shrink.*--excuse`}},
}

func TestEachBrokenPromiseIsNoticed(t *testing.T) {
	releases, err := readReleases(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	files := readCheckout(t)
	for _, b := range breaks {
		b.apply(t, files)
	}
	harmless.apply(t, files)
	root := t.TempDir()
	for name, text := range files {
		if err := writeFile(filepath.Join(root, name), text); err != nil {
			t.Fatal(err)
		}
	}

	problems := check(t.Context(), root, releases, false)
	for _, b := range breaks {
		for _, want := range b.want {
			if !slices.ContainsFunc(problems, regexp.MustCompile(want).MatchString) {
				t.Errorf("breaking %s caused no problem like %s", b.name, want)
			}
		}
	}
	for _, problem := range problems {
		if strings.Contains(problem, "Renamed") {
			t.Errorf("a harmless change caused this: %s", problem)
		}
	}
	if t.Failed() {
		t.Log(strings.Join(problems, "\n"))
	}
}

// harmless renames an exposed internal type, which no outside program can name.
var harmless = edit{anyGo, `\bReplyKind\b`, "RenamedKind"}

// readCheckout returns the files that git has or would add, by their paths.
func readCheckout(t *testing.T) map[string][]byte {
	t.Helper()
	root := checkoutRoot(t)
	names, err := tool(t.Context(), root, "git", "-c", "core.quotePath=false", "ls-files", "--cached", "--others", "--exclude-standard")
	if err != nil {
		t.Fatal(err)
	}
	files := make(map[string][]byte)
	for _, name := range lines(names) {
		text, err := os.ReadFile(filepath.Join(root, name))
		if err == nil {
			files[name] = text
		} else if !os.IsNotExist(err) {
			t.Fatal(err)
		}
	}
	return files
}

func (e edit) apply(t *testing.T, files map[string][]byte) {
	t.Helper()
	path, pattern := regexp.MustCompile(e.path), regexp.MustCompile(e.pattern)
	applied := false
	for name, text := range files {
		isGuard := strings.HasPrefix(name, "compat/") && strings.HasSuffix(name, ".go")
		if !isGuard && path.MatchString(name) && pattern.Match(text) {
			files[name] = pattern.ReplaceAll(text, []byte(e.replacement))
			applied = true
		}
	}
	if !applied {
		t.Fatalf("no file like %s has %s any more; choose something else to break", e.path, e.pattern)
	}
}

func TestAReleaseThatTheHistoryLacksIsAnError(t *testing.T) {
	_, err := rig.Release(strings.Repeat("1", 40)).Source(t.Context())
	if err == nil || !strings.Contains(err.Error(), "lacks release 1111111; in a shallow clone, run `git fetch --unshallow`") {
		t.Errorf("got %v", err)
	}
}
