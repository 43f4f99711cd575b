package main

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/config"
)

var checkout = os.DirFS("../..")

// filesEnding returns the text of the checkout's files that end in suffix, by path.
func filesEnding(t *testing.T, suffix string) map[string]string {
	files := map[string]string{}
	err := fs.WalkDir(checkout, ".", func(name string, d fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if d.IsDir() && name != "." && (d.Name()[0] == '.' || name == "dist" || d.Name() == "testdata") {
			return fs.SkipDir
		}
		if !strings.HasSuffix(name, suffix) {
			return nil
		}
		text, err := fs.ReadFile(checkout, name)
		files[name] = string(text)
		return err
	})
	if err != nil || len(files) == 0 {
		t.Fatalf("found %d files: %v", len(files), err)
	}
	return files
}

// productSource returns all the Go that is not a test or a tool.
func productSource(t *testing.T) string {
	notProduct := regexp.MustCompile(`_test\.go$|^(bench|compat|interop|packaging|tools|internal/rig)/`)
	var source strings.Builder
	for name, text := range filesEnding(t, ".go") {
		if !notProduct.MatchString(name) {
			source.WriteString(text)
		}
	}
	return source.String()
}

func TestEveryCommandHasAnExampleAndIsInTheManual(t *testing.T) {
	var reference strings.Builder
	for name, text := range filesEnding(t, ".md") {
		if strings.HasPrefix(name, "docs/reference/") {
			reference.WriteString(text)
		}
	}
	var check func(*cobra.Command)
	check = func(cmd *cobra.Command) {
		if !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		name := strings.TrimPrefix(cmd.CommandPath(), "tswap ")
		if cmd.HasParent() && !cmd.HasSubCommands() && !strings.Contains(reference.String(), "`"+name) {
			t.Errorf("docs/reference lacks %s", name)
		}
		for _, sub := range cmd.Commands() {
			check(sub)
		}
	}
	check(new(app).root())
}

// anyHasFlag reports whether cmd, or a command beneath it, has the flag.
func anyHasFlag(cmd *cobra.Command, name string) bool {
	return cmd.Flag(name) != nil || slices.ContainsFunc(cmd.Commands(), func(sub *cobra.Command) bool { return anyHasFlag(sub, name) })
}

func TestTheSettingsPageMatchesTheCode(t *testing.T) {
	page := filesEnding(t, ".md")["docs/reference/settings.md"]
	for _, key := range config.Keys() {
		flag := ""
		if anyHasFlag(new(app).root(), key.Flag) {
			flag = "--" + key.Flag
		}
		row := fmt.Sprintf("| `%s` | `%s` | `%s` | `%s` |", key.Name, flag, key.Env(), key.Default)
		row = strings.ReplaceAll(row, " `` ", " ")
		if !strings.Contains(page, "\n"+row) {
			t.Errorf("no row starts %s", row)
		}
	}
	if rows := len(regexp.MustCompile("(?m)^\\| `[a-z]").FindAllString(page, -1)); rows != len(config.Keys()) {
		t.Errorf("the page has %d settings, and the code %d", rows, len(config.Keys()))
	}
	for _, m := range regexp.MustCompile(`(?:Getenv\(|LookupEnv\(|Env = )"(\w+)"`).FindAllStringSubmatch(productSource(t), -1) {
		if !strings.Contains(page, "`"+m[1]+"`") {
			t.Errorf("the page lacks the variable %s", m[1])
		}
	}
}

func TestTroubleshootingQuotesRealMessages(t *testing.T) {
	source := productSource(t)
	quotes := regexp.MustCompile("(?m)^\\| `([^`]+)` \\|").FindAllStringSubmatch(filesEnding(t, ".md")["docs/troubleshooting.md"], -1)
	if len(quotes) == 0 {
		t.Error("the page quotes no message")
	}
	for _, m := range quotes {
		for part := range strings.SplitSeq(m[1], "…") {
			if !strings.Contains(source, strings.TrimSpace(part)) {
				t.Errorf("no message says %q", part)
			}
		}
	}
}

var (
	fencedBlock = regexp.MustCompile("(?ms)^```.*?^```$")
	codeSpan    = regexp.MustCompile("`[^`]*`")
	heading     = regexp.MustCompile(`(?m)^#+ (.+)`)
	notInAnchor = regexp.MustCompile(`[^\pL\pN _-]`)
	link        = regexp.MustCompile(`\]\(([^)\s]+)\)`)
)

// anchors returns those that GitHub gives a page's headings.
func anchors(page string) map[string]bool {
	found := map[string]bool{}
	for _, m := range heading.FindAllStringSubmatch(fencedBlock.ReplaceAllString(page, ""), -1) {
		base := strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(m[1]), ""), " ", "-")
		anchor := base
		for n := 1; found[anchor]; n++ {
			anchor = fmt.Sprintf("%s-%d", base, n)
		}
		found[anchor] = true
	}
	return found
}

func TestLinksResolveAndTheReadmeListsEveryPage(t *testing.T) {
	pages := filesEnding(t, ".md")
	for name, text := range pages {
		if strings.HasPrefix(name, "docs/") && !strings.Contains(pages["README.md"], "]("+name+")") {
			t.Errorf("README.md does not list %s", name)
		}
		prose := codeSpan.ReplaceAllString(fencedBlock.ReplaceAllString(text, ""), "")
		for _, m := range link.FindAllStringSubmatch(prose, -1) {
			if strings.Contains(m[1], "://") {
				continue
			}
			file, anchor, _ := strings.Cut(m[1], "#")
			target := name
			if file != "" {
				target = path.Join(path.Dir(name), file)
			}
			if _, err := fs.Stat(checkout, target); err != nil {
				t.Errorf("%s links to %s: %v", name, m[1], err)
			} else if anchor != "" && !anchors(pages[target])[anchor] {
				t.Errorf("%s links to %s, which has no such heading", name, m[1])
			}
		}
	}
}

func TestCommentsNamePagesThatExist(t *testing.T) {
	for _, page := range regexp.MustCompile(`docs/[\w/-]+\.md`).FindAllString(productSource(t), -1) {
		if _, err := fs.Stat(checkout, page); err != nil {
			t.Error(err)
		}
	}
}
