package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/admin/smart"
)

// smartFlags are the mount flags for the drives' health.
type smartFlags struct {
	mode     string
	interval time.Duration
}

func (f *smartFlags) register(set *pflag.FlagSet) {
	set.StringVar(&f.mode, "smart", "auto", "`auto|off`: ask drives for their health, if smartctl is installed")
	set.DurationVar(&f.interval, "smart-interval", smart.DefaultInterval, "least time between two such questions to a drive")
}

func (f *smartFlags) apply(d *daemon) error {
	const shortest = 100 * time.Millisecond
	on, known := map[string]bool{"auto": true, "on": true, "true": true, "off": false, "false": false}[strings.ToLower(f.mode)]
	switch {
	case !known:
		return fmt.Errorf("--smart takes auto or off, not %q", f.mode)
	case f.interval < shortest:
		return fmt.Errorf("--smart-interval cannot be less than %v; to ask no drive, give --smart off", shortest)
	case on:
		d.reports.smartInterval = f.interval
	}
	return nil
}

// printDrives prints nothing for a pool of which no disk is known to be on a drive.
func printDrives(w io.Writer, disks []control.Disk) {
	heading := "\nDISK\tHEALTH\tDRIVE\t\n"
	for _, d := range disks {
		if name := cmp.Or(d.Smart.Drive(), d.Smart.Device); name != "" {
			fmt.Fprintf(w, "%s%s\t%s\t%s\t%s\n", heading, printable(d.Path), d.Smart.State, name, strings.Join(d.Smart.Reasons, "; "))
			heading = ""
		}
	}
}
