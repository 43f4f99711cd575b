package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/tensorswap/tswap/internal/rig"
)

// measureAll runs the chosen cases. After an interrupt it returns those that finished.
func measureAll(ctx context.Context, o options, progress io.Writer) (rep report, err error) {
	if o.model != "" {
		if o.model, err = filepath.EvalSymlinks(o.model); err != nil {
			return rep, fmt.Errorf("--model: %w", err)
		}
	}
	dir, err := scratchFolder(o.dir)
	if err != nil {
		return rep, err
	}
	defer os.RemoveAll(dir)
	programs, err := findPrograms(ctx, o, dir, progress)
	if err != nil {
		return rep, err
	}
	top, err := rig.New(ctx, programs, dir)
	if err != nil {
		return rep, err
	}
	defer func() { err = errors.Join(err, top.Close()) }()

	rep = report{Machine: machine(), Runs: o.runs}
	if rep.Tswap, err = version(top, programs.Tswap); err != nil {
		return rep, err
	}
	if rep.Kubo, err = version(top, programs.Kubo); err != nil {
		return rep, err
	}
	if o.cases == nil {
		o.cases = suites[0].cases
	}
	for _, c := range o.cases {
		result := measureCase(ctx, top, c, o, progress)
		if ctx.Err() != nil {
			return rep, ctx.Err()
		}
		rep.Cases = append(rep.Cases, result)
	}
	return rep, nil
}

// scratchFolder avoids the temporary folder, which is often in memory: there an
// fsync would cost tswap nothing.
func scratchFolder(parent string) (_ string, err error) {
	if parent == "" {
		if parent, err = os.UserCacheDir(); err != nil {
			return "", fmt.Errorf("%w; name a folder with --dir", err)
		}
	}
	if err := os.MkdirAll(parent, 0o755); err != nil {
		return "", err
	}
	return os.MkdirTemp(parent, "tswap-bench-")
}

func findPrograms(ctx context.Context, o options, dir string, progress io.Writer) (p rig.Programs, err error) {
	find := func(path, building string, build func() (string, error)) (string, error) {
		if path == "" {
			fmt.Fprintln(progress, building)
			return build()
		}
		path, err := exec.LookPath(path)
		if err != nil {
			return "", err
		}
		return filepath.Abs(path)
	}
	p.Tswap, err = find(o.tswap, "building tswap", func() (string, error) { return rig.BuildTswap(ctx, dir) })
	if err == nil {
		p.Kubo, err = find(o.kubo, "building kubo (minutes, the first time)", func() (string, error) { return rig.BuildKubo(ctx) })
	}
	return p, err
}

func version(r *rig.Rig, program string) (string, error) {
	unused := r.Path("repo") // so that neither program reads the user's own
	out, err := r.Run(rig.Command{Args: []string{program, "version"}, Env: []string{"IPFS_PATH=" + unused, "TSWAP_REPO=" + unused}})
	line, _, _ := strings.Cut(out, "\n")
	return strings.Replace(strings.TrimSpace(line), "ipfs version", "kubo", 1), err
}

func machine() string {
	text := fmt.Sprintf("%s/%s, %d cores", runtime.GOOS, runtime.GOARCH, runtime.NumCPU())
	info, _ := os.ReadFile("/proc/cpuinfo") // Only Linux names the processor.
	if name := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); name != nil {
		text += " of " + string(name[1])
	}
	return text
}

func measureCase(ctx context.Context, top *rig.Rig, c benchCase, o options, progress io.Writer) caseResult {
	result := caseResult{Name: c.name, Title: c.title, Chart: c.chart}
	err := top.Within(ctx, func(r *rig.Rig) (err error) {
		l := &lab{ctx: ctx, rig: r, options: o}
		if c.networked {
			if l.network, err = r.Network(); err != nil {
				return err
			}
		}
		fmt.Fprintf(progress, "%s: preparing\n", c.name)
		p := c.plan(l)
		if l.err != nil {
			return l.err
		}
		if o.only != nil {
			p.rows = slices.DeleteFunc(p.rows, func(row row) bool { return !o.only.MatchString(row.name) })
		}
		result.Size, result.Baseline = p.size, p.baseline
		result.Rows = alternate(p.rows, o.runs, func(round int, row row) (sample, error) {
			s, err := runOnce(ctx, r, row, p.size)
			outcome := inSeconds.format(s[seconds])
			if err != nil {
				outcome = err.Error()
			}
			if ctx.Err() == nil {
				fmt.Fprintf(progress, "%s %d/%d: %s: %s\n", c.name, round+1, o.runs, row.name, outcome)
			}
			return s, err
		})
		result.conclude(p.targets)
		return nil
	})
	if errors.Is(err, rig.ErrNoNamespaces) {
		result.NotRun = err.Error()
	} else if err != nil {
		result.Error = err.Error()
	}
	return result
}

// runOnce gives up on a row that hangs, or is slower than any link that a case sets up.
func runOnce(ctx context.Context, r *rig.Rig, row row, size int64) (s sample, err error) {
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	limit := 3*time.Minute + time.Duration(size>>20)*time.Second/2
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	err = r.Within(ctx, func(r *rig.Rig) (err error) {
		s, err = row.run(r)
		return err
	})
	if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		err = fmt.Errorf("stopped after %v: %w", limit, err)
	}
	return s, err
}

// alternate runs every row once in each round, so that a machine's moods fall
// on all alike. Each round starts one row further on. A row that fails is
// dropped with all its samples.
func alternate(rows []row, rounds int, run func(round int, row row) (sample, error)) results {
	out := make(results, len(rows))
	values := make([]map[metric][]float64, len(rows))
	for i, row := range rows {
		out[i], values[i] = rowResult{Name: row.name, Program: row.program}, map[metric][]float64{}
	}
	for round := range rounds {
		for turn := range rows {
			i := (round + turn) % len(rows)
			if out[i].Error+out[i].NotRun != "" {
				continue
			}
			s, err := run(round, rows[i])
			if errors.Is(err, errAbsent) {
				out[i].NotRun = err.Error()
				continue
			}
			if err != nil {
				out[i].Error, values[i] = err.Error(), nil
				continue
			}
			for m, v := range s {
				values[i][m] = append(values[i][m], v)
			}
		}
	}
	for i := range out {
		out[i].Metrics = map[metric]summary{}
		for m, samples := range values[i] {
			out[i].Metrics[m] = summarize(samples)
		}
	}
	return out
}
