package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/internal/admin/control"
)

func newUmountCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "umount MOUNTPOINT",
		Aliases: []string{"unmount"},
		Short:   "Unmount a pool, once everything is durable",
		Long: `Unmount a pool, and return when everything is durable and its daemon has gone. A dead mount is cleared.
If a disk hangs, the command says so, and returns once everything is durable on the other disks.`,
		Example: "  apprfs umount /mnt/pool",
		Args:    arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			client, err := control.Connect(args[0])
			switch {
			case errors.Is(err, control.ErrDead):
				return client.Mount.Detach()
			case err != nil:
				return err
			}
			return client.Unmount(cmd.Context(), func(note string) { fmt.Fprintln(cmd.ErrOrStderr(), note) })
		},
	}
}
