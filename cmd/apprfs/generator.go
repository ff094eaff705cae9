package main

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/internal/admin/fstab"
)

// generatorName is the link through which systemd runs this program at boot and at each reload.
const generatorName = "apprfs-generator"

// newGeneratorCommand has each disk's device want its mount. systemd otherwise tries a line of fstab once, at boot.
func newGeneratorCommand() *cobra.Command {
	return &cobra.Command{
		Use:   generatorName + " DIR [EARLY-DIR LATE-DIR]",
		Short: "Have systemd mount a pool's disk whenever its drive appears",
		Args:  arguments(1, 3), SilenceErrors: true, SilenceUsage: true,
		RunE: func(_ *cobra.Command, args []string) error {
			table, err := os.ReadFile(cmp.Or(os.Getenv("SYSTEMD_FSTAB"), "/etc/fstab"))
			if errors.Is(err, os.ErrNotExist) {
				return nil
			}
			for _, disk := range fstab.Disks(string(table)) {
				wants := filepath.Join(args[0], disk.Device+".wants")
				err = errors.Join(err, os.MkdirAll(wants, 0o755), os.Symlink("../"+disk.Mount, filepath.Join(wants, disk.Mount)))
			}
			return err
		},
	}
}
