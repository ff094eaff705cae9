package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/tend/scrub"
)

func newScrubCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "scrub MOUNTPOINT",
		Short: "Verify all data, parity and metadata, and repair what is damaged",
		Long: `Read every shard, journal copy and label, check the index, and repair what is damaged. The daemon also
does this by itself once a month. Exit status, for the pool afterwards: 0 healthy, 3 degraded, 4 damaged.`,
		Example: "  apprfs scrub /mnt/pool",
		Args:    arguments(1, 1),
	}
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	return daemonCommand(cmd, func(client *control.Client, _ []string) error {
		var result struct {
			scrub.Report
			State control.PoolState `json:"state"`
			Files control.Files     `json:"files"`
		}
		err := withProgress(cmd.Context(), client, func() (err error) {
			result.Report, err = client.Scrub(cmd.Context())
			return err
		})
		if err != nil {
			return err
		}
		status, err := client.Status(cmd.Context())
		result.State, result.Files = status.State, status.Files
		if err == nil && *asJSON {
			err = printJSON(cmd.OutOrStdout(), result)
		} else if err == nil {
			fmt.Fprintf(cmd.OutOrStdout(), "Checked %s. Damaged shards: %d, of which %d were repaired. Copies of metadata repaired: %d.\n%s\n",
				bytesText(result.Bytes), result.Damaged, result.Mended, result.Metadata, status.Summary)
		}
		return stateStatus(status.State, err)
	})
}
