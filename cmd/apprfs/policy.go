package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/admin/text"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/policy"
	"github.com/apprfs/apprfs/internal/store/tiering"
)

func newPolicyCommand() *cobra.Command {
	get := &cobra.Command{
		Use:     "get PATH",
		Short:   "Show the policy that holds for a file or directory",
		Example: "  apprfs policy get /mnt/pool/family/wedding.mp4",
		Args:    arguments(1, 1),
	}
	asJSON := get.Flags().Bool("json", false, "print JSON, with the parities that the policy gives")
	get.RunE = func(cmd *cobra.Command, args []string) error {
		info, err := readPolicy(args[0])
		if err != nil {
			return err
		} else if *asJSON {
			return printJSON(cmd.OutOrStdout(), struct {
				Path      string `json:"path"`
				PathBytes []byte `json:"path_bytes,omitempty"`
				tiering.PolicyInfo
			}{args[0], text.Exact(args[0]), info})
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), info.Policy)
		return err
	}
	set := &cobra.Command{
		Use:   "set PATH POLICY...",
		Short: "Set the policy of a file or a directory tree",
		Long: `Set a policy, in place of any that PATH has. What it leaves unsaid is inherited.

  auto            inherit nothing; the pool's settings hold
  exact           videos keep full parity
  hot, cold       always or never keep copies, whatever the use
  parity=N        survive the loss of N disks
  delta-parity=N  the same, for the non-key frames of videos
  key=FIRST-LAST  these bytes of one video keep full parity

Existing files follow in the background; apprfs settle waits for that.`,
		Example: "  apprfs policy set /mnt/pool/family exact\n  apprfs policy set /mnt/pool/taxes parity=4,cold",
		Args:    arguments(2, 0),
		RunE: func(cmd *cobra.Command, args []string) error {
			wanted, err := policy.Parse(strings.Join(args[1:], " "))
			if err != nil {
				return usageError{err}
			}
			return changePolicy(cmd.OutOrStdout(), args[0], func(now tiering.PolicyInfo) error {
				if err := wanted.Check(now.Place); err != nil {
					return usageError{err}
				}
				return unix.Setxattr(args[0], pool.PolicyXattr, []byte(wanted.String()), 0)
			})
		},
	}
	unset := &cobra.Command{
		Use:     "clear PATH",
		Short:   "Remove a policy, so that the directory above decides",
		Example: "  apprfs policy clear /mnt/pool/family",
		Args:    arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return changePolicy(cmd.OutOrStdout(), args[0], func(now tiering.PolicyInfo) error {
				// Even without a policy there may be a floor, which root lifts this way.
				if now.Own == "" && os.Geteuid() != 0 {
					return nil
				}
				err := unix.Removexattr(args[0], pool.PolicyXattr)
				if now.Own == "" && (errors.Is(err, unix.ENODATA) || errors.Is(err, unix.EROFS)) {
					return nil
				}
				return err
			})
		},
	}
	return group(&cobra.Command{
		Use:     "policy get|set|clear PATH [POLICY]",
		Short:   "Say how well a file or a directory tree is protected",
		Example: "  apprfs policy set /mnt/pool/family exact\n  apprfs policy get /mnt/pool/family/wedding.mp4",
	}, get, set, unset)
}

// readPolicy asks through an attribute, so the kernel says who is asking.
func readPolicy(path string) (info tiering.PolicyInfo, err error) {
	buf := make([]byte, pool.MaxXattr)
	n, err := unix.Getxattr(path, pool.ProtectionXattr, buf)
	if errors.Is(err, unix.ENODATA) || errors.Is(err, unix.ENOTSUP) {
		return info, fmt.Errorf("%s is not a file or directory in a mounted apprfs pool", printable(path))
	} else if err != nil {
		return info, fmt.Errorf("%s: %w", printable(path), err)
	} else if err := json.Unmarshal(buf[:n], &info); err != nil {
		return info, err
	}
	all, err := policy.Parse(info.Policy)
	info.Key = all.Key
	return info, err
}

// changePolicy says what holds afterwards, and what has been given up.
func changePolicy(out io.Writer, path string, change func(now tiering.PolicyInfo) error) error {
	before, err := readPolicy(path)
	if err != nil {
		return err
	}
	switch err := change(before); {
	case errors.Is(err, unix.EPERM), errors.Is(err, unix.EACCES):
		return fmt.Errorf("%s: %w; only root, or its owner while it is writable, may change its policy", printable(path), err)
	case err != nil:
		return fmt.Errorf("%s: %w", printable(path), err)
	}
	after, err := readPolicy(path)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "%s: %s (parity %d, delta parity %d)\n", printable(path), after.Policy, after.Parity, after.DeltaParity)
	for _, loss := range policy.GivenUp(before.Protection, after.Protection) {
		fmt.Fprintf(out, "This lowers protection: %s.\n", loss)
	}
	return nil
}
