package main

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/apprfs/apprfs/internal/admin/config"
	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/pool/fileinfo"
	"github.com/apprfs/apprfs/internal/pool/heat"
	"github.com/apprfs/apprfs/internal/tend/temperature"
)

const minHeatSlice = 100 * time.Millisecond

// heatFlags are the mount flags for temperature.
type heatFlags struct {
	opts                        temperature.Options
	policy, newFiles, threshold string
}

func (f *heatFlags) register(set *pflag.FlagSet) {
	set.StringVar(&f.policy, "heat-policy", "share", "`rule` for which files are kept as copies: share, volume or off")
	set.DurationVar(&f.opts.Slice, "heat-slice", temperature.DefaultSlice, "how often heat halves, and files are ranked by it")
	set.Float64Var(&f.opts.Share, "hot-share", temperature.DefaultShare, "part of all bytes that the share policy makes hot")
	set.StringVar(&f.threshold, "heat-threshold", "1MiB", "`size` times heat that makes a file hot under the volume policy")
	set.IntVar(&f.opts.Files, "hot-files", temperature.DefaultFiles, "most files that the volume policy makes hot")
	set.StringVar(&f.newFiles, "new-files", "cold", "`tier` in which new files begin: cold or hot")
}

func (f *heatFlags) apply(d *daemon) (err error) {
	opts, newFiles := f.opts, strings.ToLower(strings.TrimSpace(f.newFiles))
	if opts.Policy, err = heat.ParsePolicy(f.policy); err != nil {
		return err
	}
	threshold, err := config.ParseSize(f.threshold)
	opts.Threshold = threshold
	opts.NewFilesHot = newFiles == "hot"
	switch {
	case err != nil || opts.Threshold < 1:
		return fmt.Errorf("--heat-threshold cannot be %q; give a size, such as 1MiB", f.threshold)
	case opts.Slice < minHeatSlice:
		return fmt.Errorf("--heat-slice cannot be %v; give %v or more, such as 1h", opts.Slice, minHeatSlice)
	case !(opts.Share >= 0 && opts.Share <= 1):
		return fmt.Errorf("--hot-share cannot be %v; give a number from 0 to 1, such as 0.2", opts.Share)
	case opts.Files < 1:
		return fmt.Errorf("--hot-files cannot be %d; give 1 or more, or use --heat-policy off", opts.Files)
	case newFiles != "hot" && newFiles != "cold":
		return fmt.Errorf("--new-files cannot be %q; choose cold or hot", f.newFiles)
	}
	if opts.Share == 0 && opts.Policy == heat.Share {
		opts.Policy = heat.Off
	}
	if opts.NewFilesHot && opts.Policy == heat.Off {
		return fmt.Errorf("--new-files hot needs a hot tier; choose --heat-policy share, with --hot-share above 0, or volume")
	}
	d.tendOpts.Heat = opts
	return nil
}

func printHeatStatus(w io.Writer, s control.HeatStatus) {
	const shown = 3
	h := s.Heat
	fmt.Fprintf(w, "Heat:\t%s hot; policy %s, in slices of %v\n", bytesText(h.HotBytes), h.Policy, time.Duration(h.SliceSeconds*float64(time.Second)))
	for _, m := range h.Moves[max(0, len(h.Moves)-shown):] {
		fmt.Fprintf(w, "Moved:\t%s, %s heated (%s), %d cooled (%s)\n", m.Time.Local().Format(time.DateTime),
			plural(m.HeatedFiles, "file"), bytesText(m.HeatedBytes), m.CooledFiles, bytesText(m.CooledBytes))
	}
}

func printHeatInfo(w io.Writer, h fileinfo.HeatInfo) {
	fmt.Fprintf(w, "  heat %.2f, and %s in this slice; policy %s\n", h.Heat, plural(h.Uses, "use"), h.Policy)
}
