package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/admin/mounts"
)

// umountHelperName is the link through which umount(8) runs this program, when it knows the mount's full type.
const umountHelperName = "umount.fuse." + mounts.Subtype

// newUmountHelperCommand saves the pool, and leaves the unmounting to umount(8). It does not ask the daemon to unmount,
// since the path may be a bind mount, or in another namespace.
func newUmountHelperCommand() *cobra.Command {
	return &cobra.Command{
		Use:   umountHelperName + " MOUNTPOINT [OPTIONS]",
		Short: "Make umount(8) wait until everything is durable",
		Args:  arguments(1, 0), DisableFlagParsing: true, SilenceErrors: true, SilenceUsage: true,
		RunE: func(_ *cobra.Command, args []string) error {
			// These two are how one gets rid of a mount that hangs.
			impatient := slices.Contains(args, "-f") || slices.Contains(args, "-l")
			var client *control.Client
			var unsaved error
			if !impatient {
				client, unsaved = saveBeforeUnmount(args[0])
			}
			umount := exec.Command("/bin/umount", append([]string{"--internal-only", "--no-canonicalize"}, args...)...)
			umount.Stdout, umount.Stderr = os.Stdout, os.Stderr
			var failed *exec.ExitError
			if err := umount.Run(); errors.As(err, &failed) {
				return exitStatus(failed.ExitCode())
			} else if err != nil {
				return err
			}
			if client != nil {
				awaitDaemon(client.Mount)
			}
			return unsaved
		},
	}
}

// saveBeforeUnmount returns no client if there is no daemon to wait for.
func saveBeforeUnmount(dir string) (*control.Client, error) {
	client, err := control.Connect(dir)
	if err != nil {
		return nil, nil //nolint:nilerr // a dead mount is simply cleared, and umount reports the rest
	}
	file, err := os.Open(dir)
	if err == nil {
		err = errors.Join(file.Sync(), file.Close())
	}
	if err != nil {
		return client, fmt.Errorf("the last changes to %s could not be saved: %w", dir, err)
	}
	return client, nil
}

// awaitDaemon gives the daemon time to let go of the disks. A copy of the mount in another namespace keeps it running,
// so the wait has an end.
func awaitDaemon(m mounts.Mount) {
	const patience = 10 * time.Second
	all, err := mounts.All()
	if err != nil || slices.ContainsFunc(all, func(other mounts.Mount) bool { return other.Source == m.Source }) {
		return
	}
	for deadline := time.Now().Add(patience); control.Listening(m) && time.Now().Before(deadline); {
		time.Sleep(20 * time.Millisecond)
	}
}
