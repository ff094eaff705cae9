package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/fs"
	"github.com/apprfs/apprfs/internal/admin/config"
	"github.com/apprfs/apprfs/internal/admin/nfs"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/tend"
	"github.com/apprfs/apprfs/internal/tend/repair"
)

// bootWait is how long a mount by systemd or fstab waits for disks, unless it is told.
const bootWait = 15 * time.Second

type mountFlags struct {
	poolFlags
	background, readOnly, allowOther bool
	sync, dirSync                    bool
	memory, config                   string
	video                            videoFlags
	heat                             heatFlags
	reports                          reportFlags
	smart                            smartFlags
	repairDelay, diskWait            time.Duration
}

func newMountCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mount [flags] DISK... MOUNTPOINT",
		Short: "Mount a pool, creating it first if every disk is empty",
		Long: `Mount the pool on the given directories, one for each disk, in any order. If all of them are empty
or absent, the pool is created first. An empty directory in place of a lost disk is rebuilt.

A disk may also be a prefix of a bucket, as 's3://BUCKET/PREFIX?endpoint=URL&region=NAME&capacity=SIZE'.
Its credentials come from the AWS environment and files; add profile=NAME to choose them for one disk.

With --config, the disks, the mount point and any flag come from a TOML file, and no pool is ever
created. Flags on the command line win over the file.

The code, layout and parities are stored in the pool; new values convert it in the background.`,
		Example: `  apprfs mount -d /srv/disk{1..6} /mnt/pool
  apprfs mount -d --config /etc/apprfs/media.toml
  apprfs mount --read-only --damaged error /srv/disk{1..6} /mnt/pool`,
	}
	f := newMountFlags(cmd.Flags())
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if !f.set.Changed("config") {
			return arguments(2, 0)(cmd, args)
		} else if len(args) > 0 || f.config == "" {
			return usageError{errors.New("--config takes a file that names the disks and the mount point; give no others beside it")}
		}
		return nil
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		orphan := nfs.Adopt()
		var d *daemon
		if f.config != "" {
			d, err = f.configured("")
		} else if d, err = f.daemon(args[:len(args)-1], args[len(args)-1]); err == nil {
			d.poolOpts.Create = pool.IfBlank
		}
		if err != nil {
			return err
		}
		d.orphan = orphan
		return f.launch(d, underSystemd(), cmd.OutOrStdout())
	}
	return cmd
}

func newMountFlags(set *pflag.FlagSet) *mountFlags {
	f := &mountFlags{}
	f.register(set)
	set.StringVar(&f.config, "config", "", "TOML `file` with the disks, the mount point and flags; NAME stands for "+config.Dir+"/NAME.toml")
	set.BoolVarP(&f.background, "daemon", "d", false, "go to the background once the mount serves")
	set.BoolVar(&f.readOnly, "read-only", false, "write nothing to the disks")
	set.BoolVar(&f.allowOther, "allow-other", os.Geteuid() == 0, "let other users in, as modes and ACLs allow")
	set.BoolVar(&f.sync, "sync", false, "make every change durable before it returns")
	set.BoolVar(&f.dirSync, "dirsync", false, "make every change to a directory durable before it returns")
	f.video.register(set)
	f.heat.register(set)
	f.reports.register(set)
	f.smart.register(set)
	set.StringVar(&f.memory, "memory", "256MiB", "`size` that the daemon's memory stays within")
	set.DurationVar(&f.repairDelay, "repair-delay", repair.DefaultDelay, "how long a disk may be away before the others take over its shards")
	set.DurationVar(&f.diskWait, "disk-wait", 0, "how long to wait for late disks before mounting without them (default 15s from systemd or fstab, else 0)")
	config.EaseDurations(set)
	return f
}

// blankMountFlags returns a set of its own, with every default.
func blankMountFlags() *mountFlags {
	return newMountFlags(pflag.NewFlagSet("mount", pflag.ContinueOnError))
}

// daemon checks the flags, and changes nothing.
func (f *mountFlags) daemon(paths []string, mountPoint string) (d *daemon, err error) {
	d = &daemon{
		fsOpts:   fs.Options{AllowOther: f.allowOther, Sync: f.sync, DirSync: f.dirSync},
		tendOpts: tend.Options{RepairDelay: f.repairDelay}, log: newLog(),
	}
	if d.poolOpts, err = f.options(paths, d.log); err != nil {
		return nil, err
	}
	d.poolOpts.ReadOnly, d.diskWait = f.readOnly, f.diskWait
	if err := errors.Join(f.video.apply(d), f.heat.apply(d), f.reports.apply(d), f.smart.apply(d)); err != nil {
		return nil, usageError{err}
	}
	if d.poolOpts.Memory, err = config.ParseSize(f.memory); err != nil || d.poolOpts.Memory < pool.MinMemory || d.poolOpts.Memory > 1<<50 {
		return nil, usageError{fmt.Errorf("--memory cannot be %q; give a size of 64M or more, such as 512M", f.memory)}
	}
	d.mountPoint, err = disks.Resolve(mountPoint)
	return d, err
}

// configured is daemon for a file. A mount point that is given wins over the file's.
func (f *mountFlags) configured(mountPoint string) (*daemon, error) {
	file, err := loadConfig(f.config, f.set)
	if err != nil {
		return nil, err
	} else if mountPoint == "" {
		mountPoint = file.MountPoint
		if mountPoint == "" {
			return nil, fmt.Errorf(`%s names no mount point; add a line such as: mountpoint = "/mnt/pool"`, file.Path)
		}
	}
	d, err := f.daemon(file.Disks, mountPoint)
	if err != nil {
		return nil, blame(file, err)
	}
	d.config, err = filepath.Abs(file.Path)
	return d, err
}

func (f *mountFlags) launch(d *daemon, atBoot bool, stdout io.Writer) error {
	if atBoot && d.poolOpts.Create == pool.Never && !f.set.Changed("disk-wait") {
		d.diskWait = bootWait
	}
	if f.background && !inBackground() {
		return startInBackground()
	}
	err := d.run(stdout)
	if err != nil && f.reports.jsonLog() {
		d.log.Error(err)
		return exitStatus(exitFailed)
	}
	return err
}
