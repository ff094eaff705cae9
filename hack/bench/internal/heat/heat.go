// Package heat replays seeded traces on pools of equal tolerance, on disks throttled to hard-disk speed.
// docs/benchmarks.md gives the method.
package heat

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
	"github.com/apprfs/apprfs/internal/pool/heat"
	"github.com/apprfs/apprfs/internal/tend/temperature"
)

// The flags.
var files, reads int

// Command returns the benchmark.
func Command() *cobra.Command {
	cmd := &cobra.Command{Use: "heat", Short: "Space and delay under each heat policy, beside all copies and no copies", Args: cobra.NoArgs}
	cmd.Flags().IntVar(&files, "files", 500, "files of 256 KiB in each pool")
	cmd.Flags().IntVar(&reads, "reads", 60, "reads timed for each set of lost disks")
	only := cmd.Flags().String("only", "", "run only `part`: traces or counting")
	cmd.RunE = func(*cobra.Command, []string) error {
		if files < 50 || reads < 10 || !slices.Contains([]string{"", "traces", "counting"}, *only) {
			return errors.New("--files must be at least 50, --reads at least 10, and --only traces or counting")
		}
		if *only != "counting" {
			compare("Zipf", zipf())
			compare("80/20, shifting", shifting())
		}
		if *only != "traces" {
			counting()
		}
		return nil
	}
	return cmd
}

// outcome is what one pool made of a trace. Space and moved are multiples of the files' bytes.
type outcome struct {
	space, moved, hits float64
	delays             [3]delays // with one to three disks gone
	repair             time.Duration
}

func replay(trace trace, opts temperature.Options, policy string) (o outcome) {
	r := newPool(opts, policy)
	data, before := float64(files*fileSize), r.written.Load()
	for i, slice := range trace[:len(trace)-1] {
		r.live(slice)
		if half := len(trace) / 2; i >= half {
			o.space += float64(r.rack.Used()) / data / float64(len(trace)-1-half)
		}
	}
	o.moved = float64(r.written.Load()-before) / data / float64(len(trace)-1)
	// The last slice has not been seen when the disks fail.
	last := trace[len(trace)-1]
	o.hits = r.hotShareOf(last)
	r.Stop()
	for lost := range o.delays {
		o.delays[lost] = r.readWithout(lost+1, last)
	}
	o.repair = r.rebuild()
	return o
}

func compare(name string, trace trace) {
	off := temperature.Options{Policy: heat.Off}
	// The table of the volume policy is given the same fifth of the files.
	volume := temperature.Options{Policy: heat.Volume, Threshold: 2 * fileSize, Files: files / 5}
	pools := []outcome{replay(trace, off, "hot"), replay(trace, off, ""), replay(trace, temperature.Options{}, ""), replay(trace, volume, "")}
	const copies, coded, none = 0, 1, -1
	line := func(what, format string, against int, published string, value func(outcome) float64) {
		cells := []string{what}
		for i, o := range pools {
			cell := fmt.Sprintf(format, value(o))
			if against != none && i > coded {
				cell += fmt.Sprintf(" (%+.0f%%)", 100*(value(o)/value(pools[against])-1))
			}
			cells = append(cells, cell)
		}
		rig.Row(append(cells, published)...)
	}
	rig.Header(name, "4 copies", "6 + 3", "`share`", "`volume`", "Published")
	line("Bytes stored per byte, against copies", "%.2f", copies, "HFBT -50%; ASBRE -32%, against 3 copies", func(o outcome) float64 { return o.space })
	line("Reads of hot files", "%.0f%%", none, "", func(o outcome) float64 { return 100 * o.hits })
	for lost := range 3 {
		line(fmt.Sprintf("Degraded read, %d gone, against 6 + 3", lost+1), "%.1f ms", coded, "ASBRE -42%",
			func(o outcome) float64 { return o.delays[lost].degraded.milliseconds() })
	}
	for lost := range 3 {
		line(fmt.Sprintf("Any read, %d gone, against 6 + 3", lost+1), "%.1f ms", coded, "",
			func(o outcome) float64 { return o.delays[lost].all.milliseconds() })
	}
	line("Repair of a disk, against 6 + 3", "%.2f s", coded, "HFBT -70% to -88%", func(o outcome) float64 { return o.repair.Seconds() })
	line("Bytes written by moves, per byte and slice", "%.2f", none, "", func(o outcome) float64 { return o.moved })
	fmt.Println()
}
