package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/internal/admin/control"
)

func newDiskCommand() *cobra.Command {
	return group(&cobra.Command{
		Use:     "disk",
		Short:   "Add, remove or replace a disk while the pool is mounted",
		Example: "  apprfs disk replace /mnt/pool /srv/disk3 /srv/disk7",
	},
		diskChange(&cobra.Command{
			Use:     "add MOUNTPOINT DISK",
			Short:   "Add an empty directory as a further disk",
			Long:    "Add an empty directory, or s3:// prefix, as a further disk. Old stripes are widened in the background, so they take less room.",
			Example: "  apprfs disk add /mnt/pool /srv/disk7",
			Args:    arguments(2, 2),
		}, func(paths []string) (remove, add string) { return "", paths[0] }),
		diskChange(&cobra.Command{
			Use:   "remove MOUNTPOINT DISK",
			Short: "Move everything off a disk and let it go",
			Long: `Move everything off a disk, with full protection throughout, and leave its directory empty.
If this command is interrupted, the daemon goes on, also after a restart.`,
			Example: "  apprfs disk remove /mnt/pool /srv/disk7",
			Args:    arguments(2, 2),
		}, func(paths []string) (remove, add string) { return paths[0], "" }),
		diskChange(&cobra.Command{
			Use:   "replace MOUNTPOINT OLD NEW",
			Short: "Put an empty directory in the place of a disk, working or not",
			Long: `Put an empty directory in the place of a disk, working or not, and wait until it is rebuilt.
If this command is interrupted, the daemon goes on, also after a restart.`,
			Example: "  apprfs disk replace /mnt/pool /srv/disk3 /srv/disk7",
			Args:    arguments(3, 3),
		}, func(paths []string) (remove, add string) { return paths[0], paths[1] }),
	)
}

func diskChange(cmd *cobra.Command, roles func(paths []string) (remove, add string)) *cobra.Command {
	var domain string
	if cmd.Name() != "remove" {
		cmd.Flags().StringVar(&domain, "domain", "", "`name` of the new disk's failure domain (default: its drive or endpoint)")
	}
	return daemonCommand(cmd, func(client *control.Client, args []string) error {
		paths, err := resolveAll(args)
		if err != nil {
			return err
		}
		remove, add := roles(paths)
		err = withProgress(cmd.Context(), client, func() error {
			return client.ChangeDisks(cmd.Context(), control.DiskChange{Remove: []byte(remove), Add: []byte(add), Domain: domain})
		})
		if err != nil {
			return err
		}
		const where = "the disks in your mount command or configuration"
		switch out := cmd.OutOrStdout(); {
		case remove == add:
			fmt.Fprintf(out, "Replaced %s.\n", printable(add))
		case remove == "":
			fmt.Fprintf(out, "Added %[1]s. Before the next mount, add %[1]s to %s.\n", printable(add), where)
		case add == "":
			fmt.Fprintf(out, "Removed %[1]s. Before the next mount, take %[1]s out of %s.\n", printable(remove), where)
		default:
			fmt.Fprintf(out, "Replaced %[1]s. Before the next mount, change %[1]s to %s among %s.\n", printable(remove), printable(add), where)
		}
		return nil
	})
}
