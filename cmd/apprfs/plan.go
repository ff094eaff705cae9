package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/internal/admin/config"
	"github.com/apprfs/apprfs/internal/admin/plan"
)

type planFlags struct {
	set                                      *pflag.FlagSet
	code, layout, scan, diskSize             string
	disks, data, groups, parity, deltaParity int
	keyShare, reliability                    float64
	json                                     bool
}

func newPlanCommand() *cobra.Command {
	var f planFlags
	cmd := &cobra.Command{
		Use:   "plan",
		Short: "Show the cost and survival odds of a layout, before buying disks",
		Long: `Show what a pool of equal disks would cost in space and writes, and the odds that
its key and delta data survive failed disks, beside copies and RAID.

Size the pool with --disks or with --data. Without --layout, --groups or --data,
plan recommends a layout. It changes nothing, and needs no pool.`,
		Example: `  apprfs plan --disks 8 --disk-size 12TB
  apprfs plan --disks 14 --scan /srv/videos
  apprfs plan --code rs --layout even --data 3 --delta-parity 1 --parity 3 --groups 3`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return usageError{fmt.Errorf("plan takes only flags, not %q; try --disks N or --scan DIR", args[0])}
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	f.set = cmd.Flags()
	f.set.IntVar(&f.disks, "disks", 0, "number of disks, up to 255 (default: as --data needs, or 8)")
	f.set.IntVar(&f.data, "data", 0, "data shards in a key stripe, k")
	f.set.StringVar(&f.diskSize, "disk-size", "", "`size` of each disk, such as 12TB, to show usable space in bytes")
	f.set.StringVar(&f.code, "code", coder.RS.String(), "erasure `code`: rs, lrc, star or tip")
	f.set.StringVar(&f.layout, "layout", "", "`layout`: spread, even or uneven (default: recommend one)")
	f.set.IntVar(&f.groups, "groups", 0, "groups of an even or uneven layout, h (default: to suit the key share)")
	f.set.IntVar(&f.parity, "parity", 0, "failed disks that key data survives (default: as for a new pool)")
	f.set.IntVar(&f.deltaParity, "delta-parity", 0, "failed disks that delta data survives (default 1)")
	f.set.Float64Var(&f.keyShare, "key-share", 0, "`share` of bytes that are key data (default: 1/groups, or 0.2)")
	f.set.StringVar(&f.scan, "scan", "", "measure the key share of the files under `directory`")
	f.set.Float64Var(&f.reliability, "reliability", plan.DefaultReliability, "`chance` that one disk lasts the period you care about")
	f.set.BoolVar(&f.json, "json", false, "print JSON")
	return cmd
}

func (f *planFlags) run(cmd *cobra.Command) error {
	request, err := f.request()
	if err != nil {
		return usageError{err}
	}
	// Planning before the scan as well refuses bad flags before a long wait.
	report, err := plan.New(request)
	if err == nil && f.set.Changed("scan") {
		if request.Scan, err = plan.Scan(cmd.Context(), f.scan); err != nil {
			return err
		}
		report, err = plan.New(request)
	}
	switch {
	case err != nil:
		return usageError{err}
	case f.json:
		return printJSON(cmd.OutOrStdout(), report)
	}
	return report.WriteText(cmd.OutOrStdout())
}

func (f *planFlags) request() (plan.Request, error) {
	q := plan.Request{
		Disks:       ifGiven(f.set, "disks", &f.disks),
		Data:        ifGiven(f.set, "data", &f.data),
		Groups:      ifGiven(f.set, "groups", &f.groups),
		Parity:      ifGiven(f.set, "parity", &f.parity),
		DeltaParity: ifGiven(f.set, "delta-parity", &f.deltaParity),
		KeyShare:    ifGiven(f.set, "key-share", &f.keyShare),
		Layout:      ifGiven(f.set, "layout", new(coder.Layout)),
		Reliability: f.reliability,
	}
	switch {
	case f.set.Changed("scan") && f.scan == "":
		return q, errors.New("--scan needs a directory")
	case f.set.Changed("scan") && q.KeyShare != nil:
		return q, errors.New("--scan measures the key share; give it or --key-share, not both")
	}
	var err error
	if q.Kind, err = coder.ParseKind(f.code); err != nil {
		return q, err
	}
	if q.Layout != nil {
		if *q.Layout, err = coder.ParseLayout(f.layout); err != nil {
			return q, err
		}
	}
	if f.set.Changed("disk-size") {
		size, err := config.ParseSize(f.diskSize)
		q.DiskSize = uint64(size)
		if err != nil || size == 0 {
			return q, fmt.Errorf("--disk-size must be a size such as 12TB or 500GiB, not %q", f.diskSize)
		}
	}
	return q, nil
}

// ifGiven returns value if the user gave that flag, or else nil.
func ifGiven[T any](flags *pflag.FlagSet, name string, value *T) *T {
	if !flags.Changed(name) {
		return nil
	}
	return value
}
