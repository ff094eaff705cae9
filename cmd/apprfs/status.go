package main

import (
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/internal/admin/control"
)

// daemonCommand makes cmd, whose first argument is a mount point, run with that mount's daemon.
func daemonCommand(cmd *cobra.Command, run func(client *control.Client, args []string) error) *cobra.Command {
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		client, err := control.Connect(args[0])
		if err != nil {
			return err
		}
		return run(client, args[1:])
	}
	return cmd
}

func newStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "status MOUNTPOINT",
		Short:   "Show a pool's health, disks and space, and what to do next",
		Long:    "Show a pool's health without waking its disks. Exit status: 0 healthy, 3 degraded, 4 damaged.",
		Example: "  apprfs status /mnt/pool\n  apprfs status --json /mnt/pool",
		Args:    arguments(1, 1),
	}
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	return daemonCommand(cmd, func(client *control.Client, _ []string) error {
		status, err := client.Status(cmd.Context())
		switch {
		case err != nil:
		case *asJSON:
			err = printJSON(cmd.OutOrStdout(), status)
		default:
			err = printStatus(cmd.OutOrStdout(), status)
		}
		return stateStatus(status.State, err)
	})
}

// stateStatus returns err, or else the exit status that goes with a pool's state.
func stateStatus(state control.PoolState, err error) error {
	switch {
	case err != nil:
		return err
	case state == control.Degraded:
		return exitStatus(exitDegraded)
	case state == control.Damaged:
		return exitStatus(exitDamaged)
	}
	return nil
}

func printStatus(out io.Writer, s control.Status) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, s.Summary)
	if s.Protection != "" {
		fmt.Fprintln(w, s.Protection)
	}
	if s.Next != "" {
		fmt.Fprintln(w, "Next:", printable(s.Next))
	}
	if s.ReadOnly != "" {
		fmt.Fprintf(w, "The pool is read-only: %s.\n", s.ReadOnly)
	}
	fmt.Fprintln(w, "\nDISK\tSTATE\tFREE\tERRORS\tDOMAIN\t")
	for _, d := range s.Disks {
		fmt.Fprintf(w, "%s\t%s\t%s\t%d\t%s\t%s\n", printable(d.Path), d.State, bytesText(d.FreeBytes), d.Errors, printable(d.Domain), printable(d.Problem))
	}
	printDrives(w, s.Disks)
	fmt.Fprintln(w, "\nDOMAIN\tDISKS\tITS LOSS WOULD COST")
	for _, d := range s.Domains {
		fmt.Fprintf(w, "%s\t%d\t%s\n", printable(d.Name), d.Disks, d.Cost())
	}
	fmt.Fprintln(w, "\nTIER\tDATA\tSTORED\tMORE DISKS MAY FAIL")
	for _, t := range s.Tiers {
		margin := fmt.Sprint(t.MayFail)
		if t.MayFail < 0 {
			margin = "past parity"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", t.Name, bytesText(t.Bytes), bytesText(t.StoredBytes), margin)
	}
	fmt.Fprintf(w, "\nSpace:\t%s free of %s, after parity\n", bytesText(s.FreeBytes), bytesText(s.TotalBytes))
	if s.SpareBytes > 0 {
		fmt.Fprintf(w, "Spare:\t%s of the free space is lent to %s until it is needed\n", bytesText(s.SpareBytes), s.Borrowers())
	}
	if s.Trash.Seconds > 0 || s.Trash.Files > 0 {
		fmt.Fprintf(w, "Trash:\t%s; deleted files are kept for %s while there is room\n", s.Trash.Content(), s.Trash.Time())
	}
	if s.SavedBytes > 0 {
		fmt.Fprintf(w, "Saved:\t%s, against full parity for every frame\n", bytesText(s.SavedBytes))
	}
	fmt.Fprintf(w, "Code:\t%s, %s, parity %d, delta parity %d\n", s.Code, s.Layout, s.Parity, s.DeltaParity)
	fmt.Fprintf(w, "Files:\t%d degraded, %d approximate, %d lost\n", s.Files.Degraded, s.Files.Approximate, s.Files.Lost)
	printVideoStatus(w, s.VideoStatus)
	printHeatStatus(w, s.HeatStatus)
	for _, work := range s.Work {
		fmt.Fprintf(w, "Working:\t%s, %s of %s", work.Task, bytesText(work.Done), bytesText(work.Total))
		if work.SecondsLeft > 0 {
			fmt.Fprintf(w, ", about %v left", time.Duration(work.SecondsLeft)*time.Second)
		}
		fmt.Fprintln(w)
	}
	if s.Page != "" {
		fmt.Fprintf(w, "Page:\t%s\n", s.Page)
	}
	if s.Suggestion != "" {
		fmt.Fprintf(w, "Tip:\t%s\n", s.Suggestion)
	}
	for _, warning := range s.Warnings {
		fmt.Fprintf(w, "Warning:\t%s\n", printable(warning))
	}
	return w.Flush()
}
