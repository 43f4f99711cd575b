// Bench measures tswap beside kubo, each as real processes on this machine.
//
//	go run ./bench
//
// docs/benchmarks.md gives the method. To add a row, write a benchCase in one of
// the suite_*.go files: the tables, JSON and chart follow from it.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"math"
	"os"
	"os/signal"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/dustin/go-humanize"
)

// minSize keeps the smallest model that a case derives from --size to several blocks.
const minSize = 8 << 20

type options struct {
	cases []benchCase // nil unless --suite was given
	only  *regexp.Regexp
	size  int64
	runs  int

	model, tswap, kubo, dir string

	load, json, svg string
	markdown        bool
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	code := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(code)
}

// run returns the exit code. A missed target is a result; a failed row is a failure.
func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	var err error
	if len(args) > 0 && roles[args[0]] != nil {
		err = roles[args[0]](ctx, args[1:], stdout)
	} else {
		var o options
		o, err = parseFlags(args, stderr)
		if errors.Is(err, flag.ErrHelp) {
			return 0
		} else if err != nil {
			return 2
		}
		err = benchmark(ctx, o, stdout, stderr)
	}
	switch {
	case ctx.Err() != nil:
		return 130
	case err != nil:
		fmt.Fprintln(stderr, "bench:", err)
		return 1
	}
	return 0
}

// parseFlags prints what is wrong, as well as returning it.
func parseFlags(args []string, stderr io.Writer) (options, error) {
	o := options{size: 1 << 30}
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	flags.SetOutput(stderr)
	flags.Func("suite", "comma-separated `names` of suites or cases, or all (default "+suites[0].name+")\n"+suiteList(),
		func(names string) (err error) { o.cases, err = selectCases(names); return err })
	flags.Func("only", "run only the rows whose names match this `regexp`",
		func(pattern string) (err error) { o.only, err = regexp.Compile(pattern); return err })
	flags.Func("size", "`size` of the generated model (default 1GiB)", func(text string) error {
		size, err := humanize.ParseBytes(text)
		if err != nil || size < minSize || size > math.MaxInt64/8 {
			return errors.New("want a size of at least 8MiB, such as 256MiB or 10GB")
		}
		o.size = int64(size)
		return nil
	})
	flags.IntVar(&o.runs, "runs", 5, "how often to run each row")
	flags.StringVar(&o.model, "model", "", "move this `file or folder` in the loopback cases, not a generated model")
	flags.StringVar(&o.kubo, "kubo", "", "`path` of the ipfs program (default: build the one that tools/go.mod pins)")
	flags.StringVar(&o.tswap, "tswap", "", "`path` of the tswap program (default: build this checkout)")
	flags.StringVar(&o.dir, "dir", "", "`folder` for repos and outputs, on the disk to measure (default: the user's cache folder)")
	flags.StringVar(&o.json, "json", "", "also write the results to this `file`; with -, print them instead of the tables")
	flags.StringVar(&o.svg, "svg", "", "also write a chart to this `file`")
	flags.BoolVar(&o.markdown, "markdown", false, "print the tables as Markdown")
	flags.StringVar(&o.load, "load", "", "measure nothing, and show the results in this `file` from --json")
	err := flags.Parse(args)
	switch {
	case err != nil:
		return o, err
	case flags.NArg() > 0:
		err = fmt.Errorf("unexpected argument %q; name a model with --model", flags.Arg(0))
	case o.runs < 1:
		err = errors.New("--runs must be at least 1")
	case strings.HasPrefix(o.json, "--") || strings.HasPrefix(o.svg, "--"):
		err = errors.New("--json and --svg each take a file name")
	default:
		return o, nil
	}
	fmt.Fprintln(stderr, "bench:", err)
	return o, err
}

func benchmark(ctx context.Context, o options, stdout, stderr io.Writer) error {
	var rep report
	var err error
	if o.load != "" {
		rep, err = loadReport(o.load, o.cases)
	} else {
		rep, err = measureAll(ctx, o, stderr)
	}
	if len(rep.Cases) == 0 {
		return err
	}
	return errors.Join(err, publish(rep, o, stdout), rep.failure())
}

// loadReport reads the results of the cases, or all results if cases is nil.
func loadReport(path string, cases []benchCase) (report, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return report{}, err
	}
	var rep report
	if err := json.Unmarshal(text, &rep); err != nil {
		return report{}, fmt.Errorf("%s: %w", path, err)
	}
	rep.Cases = slices.DeleteFunc(rep.Cases, func(c caseResult) bool { return cases != nil && !hasCase(cases, c.Name) })
	if len(rep.Cases) == 0 {
		return rep, fmt.Errorf("%s holds no results to show", path)
	}
	return rep, nil
}

// publish writes each form of the report, even if another cannot be written.
func publish(rep report, o options, stdout io.Writer) error {
	encoded, err := json.MarshalIndent(rep, "", "  ")
	if err != nil {
		return err
	}
	encoded = append(encoded, '\n')
	if o.json == "-" {
		_, err = stdout.Write(encoded)
	} else {
		_, err = io.WriteString(stdout, tables(rep, o.markdown))
		if o.json != "" {
			err = errors.Join(err, os.WriteFile(o.json, encoded, 0o644))
		}
	}
	if o.svg != "" {
		err = errors.Join(err, os.WriteFile(o.svg, []byte(chart(rep)), 0o644))
	}
	return err
}
