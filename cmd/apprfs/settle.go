package main

import (
	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/internal/admin/control"
)

func newSettleCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "settle MOUNTPOINT",
		Short: "Do all pending background work now, and wait for it",
		Long: `Split videos, repair, and reclaim space now, and wait until that is durable. Delays are skipped, so
the shards of a missing disk are rebuilt on the others, if enough are left.`,
		Example: "  cp film.mp4 /mnt/pool && apprfs settle /mnt/pool",
		Args:    arguments(1, 1),
	}
	return daemonCommand(cmd, func(client *control.Client, _ []string) error {
		return withProgress(cmd.Context(), client, func() error { return client.Settle(cmd.Context()) })
	})
}
