package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/internal/rig"
)

func TestWrongUsageIsExplained(t *testing.T) {
	for line, says := range map[string]string{
		"--suite speed,nope": `named "nope"`,
		"--size 1kB":         "at least 8MiB",
		"--runs 0":           "at least 1",
		"--json --markdown":  "file name",
		"model.gguf":         "--model",
	} {
		var stderr bytes.Buffer
		if code := run(t.Context(), strings.Fields(line), io.Discard, &stderr); code != 2 || !strings.Contains(stderr.String(), says) {
			t.Errorf("%s: exit code %d, and %q", line, code, &stderr)
		}
	}
}

func TestSuitesAndCasesAreChosenOnce(t *testing.T) {
	cases, err := selectCases("fleet, speed,loopback")
	if err != nil || len(cases) != 2 || cases[0].name != "fleet" || cases[1].name != "loopback" {
		t.Errorf("got %v, %v", cases, err)
	}
}

// A misspelt row would leave a target unmeasured for good.
func TestEveryTargetAndBaselineNamesARow(t *testing.T) {
	r, err := rig.New(t.Context(), rig.Programs{}, t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	for _, s := range suites {
		for _, c := range s.cases {
			// A lab that has failed plans without making anything.
			p := c.plan(&lab{rig: r, options: options{size: minSize}, err: io.EOF})
			result := caseResult{Baseline: p.baseline}
			result.Rows = alternate(p.rows, 1, func(int, row) (sample, error) {
				ones := sample{}
				for _, col := range columns {
					ones[col.metric] = 1
				}
				return ones, nil
			})
			result.conclude(p.targets)
			if p.baseline != "" && result.Rows[0].Ratio != 1 {
				t.Errorf("%s has no row %q", c.name, p.baseline)
			}
			for _, verdict := range result.Targets {
				if verdict.Value == nil {
					t.Errorf("%s: %q lacks a row", c.name, verdict.Name)
				}
			}
		}
	}
}

func TestCeilingCopiesAFolder(t *testing.T) {
	from, to := t.TempDir(), filepath.Join(t.TempDir(), "out")
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	check(os.Mkdir(filepath.Join(from, "sub"), 0o755))
	check(os.WriteFile(filepath.Join(from, "empty"), nil, 0o644))
	check(synth.Write(filepath.Join(from, "a"), synth.Spec{Size: 5 << 19}))
	check(synth.Write(filepath.Join(from, "sub", "b"), synth.Spec{Size: 7 << 19, Seed: 1}))
	want, err := rig.ReadTree(from)
	check(err)
	check(os.WriteFile(filepath.Join(from, "sub", ".hidden"), nil, 0o644))

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	printed, stdout := io.Pipe()
	go func() { stdout.CloseWithError(runCeiling(ctx, []string{"send", rig.TCP.Listen(nil), from}, stdout)) }()
	addr, err := bufio.NewReader(printed).ReadString('\n')
	check(err)
	check(runCeiling(ctx, []string{"receive", strings.TrimSpace(addr), to}, nil))
	check(want.Check(to))
	cancel()
	_, err = io.ReadAll(printed)
	check(err)
}

func TestCastRoundsTiesToEven(t *testing.T) {
	f32, _ := binary.Append(nil, binary.LittleEndian, []uint32{0x3f807fff, 0x3f808000, 0x3f808001, 0x3f818000, 0xbfffffff})
	want, _ := binary.Append(nil, binary.LittleEndian, []uint16{0x3f80, 0x3f80, 0x3f81, 0x3f82, 0xc000})
	if got := roundToBF16(f32); !slices.Equal(got, want) {
		t.Errorf("got %x, want %x", got, want)
	}
}
