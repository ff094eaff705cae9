package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/admin/config"
	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/pool"
)

type initFlags struct {
	poolFlags
	config, mountPoint string
}

func newInitCommand() *cobra.Command {
	var f initFlags
	cmd := &cobra.Command{
		Use:   "init [flags] DISK...",
		Short: "Create a pool without mounting it",
		Long: `Create a pool on directories that are empty or do not exist yet, one for each disk. A disk may also be an
empty prefix of a bucket, as 's3://BUCKET/PREFIX?endpoint=URL&capacity=SIZE'.

With --config and --mountpoint, also write the file that the systemd unit mounts the pool from.
With --config and no DISK, create the pool that an existing file describes.`,
		Example: `  apprfs init --config media --mountpoint /mnt/media /srv/disk{1..6}
  apprfs init --parity 2 --delta-parity 2 /srv/disk{1..5}`,
		Args: func(cmd *cobra.Command, args []string) error {
			if f.config != "" && f.mountPoint == "" && len(args) == 0 {
				return nil
			} else if (f.config == "") != (f.mountPoint == "") {
				return usageError{errors.New("to write a configuration, give --config, --mountpoint and the disks")}
			}
			return arguments(1, 0)(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error { return f.run(args, cmd.OutOrStdout()) },
	}
	f.register(cmd.Flags())
	cmd.Flags().StringVar(&f.config, "config", "", "TOML `file` to write, or without DISK to read; NAME stands for "+config.Dir+"/NAME.toml")
	cmd.Flags().StringVar(&f.mountPoint, "mountpoint", "", "`directory` that the written configuration mounts the pool at")
	return cmd
}

func (f *initFlags) run(paths []string, out io.Writer) (err error) {
	file, write := &config.File{Disks: paths, MountPoint: f.mountPoint}, f.mountPoint != ""
	if len(paths) == 0 {
		if file, err = loadConfig(f.config, f.set); err != nil {
			return err
		}
	}
	opts, err := f.options(file.Disks, newLog())
	if err != nil {
		return blame(file, err)
	}
	if file.MountPoint != "" {
		if file.MountPoint, err = disks.Resolve(file.MountPoint); err != nil {
			return err
		}
	}
	if err := control.CheckOutside(opts.Paths, file.MountPoint, opts.StateRoot); err != nil {
		return err
	}
	path := config.Locate(f.config)
	if write {
		if err := f.writeConfig(path, file.MountPoint, opts); err != nil {
			return err
		}
	}
	opts.Create = pool.Always
	p, err := pool.Open(opts)
	if err != nil {
		if write {
			err = errors.Join(err, os.Remove(path))
		}
		return err
	}
	announce(out, p)
	warnAboutDisks(p)
	if name := strings.TrimSuffix(filepath.Base(path), ".toml"); write && path == config.Locate(name) {
		fmt.Fprintf(out, "Wrote %s. To mount the pool now and at every boot: systemctl enable --now apprfs@%s\n", printable(path), printable(name))
	} else if write {
		fmt.Fprintf(out, "Wrote %[1]s. To mount the pool: apprfs mount -d --config %[1]s\n", printable(path))
	}
	return p.Close()
}

// writeConfig leaves out the code and parities, which the pool itself stores.
func (f *initFlags) writeConfig(path, mountPoint string, opts pool.Options) error {
	if !utf8.ValidString(strings.Join(append(slices.Clone(opts.Paths), mountPoint, opts.StateRoot), "/")) {
		return errors.New("a configuration can only hold paths that are valid UTF-8")
	}
	text := "# Any flag of `apprfs mount --help` can be a key here, as in: alert-webhook = \"https://...\"\n" +
		config.DisksLine(opts.Paths) + "\nmountpoint = " + config.Quote(mountPoint) + "\n"
	if f.stateDir != "" {
		text += "state-dir = " + config.Quote(opts.StateRoot) + "\n"
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	// It may come to hold a webhook's secret.
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, os.ErrExist) {
		return fmt.Errorf("%s exists; choose another name, or give only --config to create the pool that it describes", path)
	} else if err != nil {
		return err
	}
	_, err = file.WriteString(text)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}
