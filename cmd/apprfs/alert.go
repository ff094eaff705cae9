package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/internal/admin/control"
)

func newAlertCommand() *cobra.Command {
	const example = "  apprfs alert test /mnt/pool"
	test := &cobra.Command{
		Use:     "test MOUNTPOINT",
		Short:   "Send a test alert",
		Long:    "Have the daemon send a test alert to its command and its webhook, once, and report any failure.",
		Example: example,
		Args:    arguments(1, 1),
	}
	return group(&cobra.Command{Use: "alert", Short: "Check that alerts reach you", Example: example},
		daemonCommand(test, func(client *control.Client, _ []string) error {
			if err := client.TestAlert(test.Context()); err != nil {
				return err
			}
			fmt.Fprintln(test.OutOrStdout(), "The test alert was delivered.")
			return nil
		}))
}
