//go:build linux

// Package codes times each code, plain and segmented, beside Intel ISA-L.
package codes

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"
)

// Command returns the benchmark.
func Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "codes",
		Short:   "Each erasure code, beside Intel ISA-L",
		Long:    "Time each code, print the tables, and redraw the chart in docs/codes.svg. It needs libisal-dev and a C compiler.",
		Example: "  go run -tags isal ./hack/bench codes",
		Args:    cobra.NoArgs,
	}
	docs := cmd.Flags().String("docs", "docs", "`directory` of codes.svg; empty to only print the tables")
	rounds := cmd.Flags().Int("rounds", 9, "samples of each case; the median is reported")
	sample := cmd.Flags().Duration("sample", 3*time.Millisecond, "processor time of one sample")
	cmd.RunE = func(*cobra.Command, []string) error { return run(*docs, max(*rounds, 1), *sample) }
	return cmd
}

func run(docs string, rounds int, sample time.Duration) error {
	results, err := measure(rounds, sample)
	if err != nil {
		return err
	}
	fmt.Print(tables(results))
	if docs == "" {
		return nil
	}
	return os.WriteFile(filepath.Join(docs, "codes.svg"), []byte(chart(results)), 0o644)
}
