package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/internal/admin/control"
)

func newUpgradeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "upgrade MOUNTPOINT",
		Short: "Move a mounted pool to the newest disk format, for good",
		Long: `Move a mounted pool to the newest disk format, and decide the settings that were never given, as for a
new pool. This takes seconds. Older releases refuse the pool from then on. A disk that is away is
upgraded when it returns.`,
		Example: "  apprfs upgrade --dry-run /mnt/pool\n  apprfs upgrade /mnt/pool",
		Args:    arguments(1, 1),
	}
	dryRun := cmd.Flags().Bool("dry-run", false, "say what would change, and change nothing")
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	return daemonCommand(cmd, func(client *control.Client, _ []string) error {
		report, err := client.Upgrade(cmd.Context(), *dryRun)
		if err != nil {
			return err
		} else if *asJSON {
			return printJSON(cmd.OutOrStdout(), report)
		}
		printUpgrade(cmd.OutOrStdout(), report)
		return nil
	})
}

func printUpgrade(w io.Writer, r control.UpgradeReport) {
	switch {
	case r.From == r.To:
		fmt.Fprintf(w, "The pool has format %d, which is the newest. Nothing was changed.\n", r.To)
	case r.DryRun:
		fmt.Fprintf(w, "The pool would go from format %d to format %d, and older releases would refuse it. Nothing was changed.\n", r.From, r.To)
	default:
		fmt.Fprintf(w, "The pool has gone from format %d to format %d.\n", r.From, r.To)
	}
	for _, s := range r.Settings {
		fmt.Fprintf(w, "  --%s %s\n", s.Name, s.Value)
	}
}
