// Package mounts finds apprfs mounts in the kernel's table, and takes them down. It touches no disk.
package mounts

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/disks"
)

const (
	// Subtype follows "fuse." in the mount table.
	Subtype = "apprfs"
	// Helper mounts and unmounts for ordinary users.
	Helper = "fusermount3"
)

// ErrNotMounted means that no pool is mounted at a path.
var ErrNotMounted = errors.New("is not an apprfs mount point")

// Mount is one line of the table.
type Mount struct {
	Dir, Source string
	// Device is "major:minor".
	Device string
	// Root is the pool's directory that is seen at Dir: "/", except in a bind mount.
	Root string
	// Options are the kernel's, for the whole filesystem.
	Options string
}

// All lists the apprfs mounts, oldest first.
func All() (all []Mount, err error) {
	table, err := mountinfo.GetMounts(mountinfo.FSTypeFilter("fuse." + Subtype))
	for _, m := range table {
		all = append(all, Mount{m.Mountpoint, m.Source, fmt.Sprintf("%d:%d", m.Major, m.Minor), m.Root, m.VFSOptions})
	}
	return all, err
}

// At returns the topmost mount at dir, dead or alive.
func At(dir string) (Mount, error) {
	path, err := disks.Resolve(dir)
	if err != nil {
		return Mount{}, err
	}
	all, err := All()
	if err != nil {
		return Mount{}, err
	}
	for _, m := range slices.Backward(all) {
		if m.Dir == path {
			return m, nil
		}
	}
	return Mount{}, fmt.Errorf("%s %w", dir, ErrNotMounted)
}

// Dead reports whether the mount's daemon has gone. Unlike stat, statfs is never answered from the kernel's cache.
func (m Mount) Dead() bool {
	err := unix.Statfs(m.Dir, &unix.Statfs_t{})
	return errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED)
}

// Restrict adds attributes such as unix.MOUNT_ATTR_NOSUID to the mount.
func (m Mount) Restrict(attributes uint64) error {
	if attributes == 0 {
		return nil
	} else if err := unix.MountSetattr(unix.AT_FDCWD, m.Dir, 0, &unix.MountAttr{Attr_set: attributes}); err != nil {
		return fmt.Errorf("nosuid, nodev and noexec need root and Linux 5.12: %w", err)
	}
	return nil
}

// Unmount fails if the mount is in use.
func (m Mount) Unmount() (err error) {
	// A process that has just exited may still be closing its files.
	for range 10 {
		if err = m.unmount(0, "-u"); !errors.Is(err, syscall.EBUSY) {
			return err
		}
		time.Sleep(50 * time.Millisecond)
	}
	return fmt.Errorf("%s is in use (%w); close its files, or see who has them with: fuser -vm MOUNTPOINT", m.Dir, err)
}

// Detach takes the mount out of the tree even if it is in use.
func (m Mount) Detach() error { return m.unmount(unix.MNT_DETACH, "-uz") }

func (m Mount) unmount(flags int, helperFlags string) error {
	if os.Geteuid() == 0 {
		return unix.Unmount(m.Dir, flags|unix.UMOUNT_NOFOLLOW)
	}
	helper := exec.Command(Helper, helperFlags, "--", m.Dir)
	helper.Env = append(os.Environ(), "LC_ALL=C")
	out, err := helper.CombinedOutput()
	if err == nil {
		return nil
	} else if bytes.Contains(out, []byte("resource busy")) {
		return syscall.EBUSY
	}
	return fmt.Errorf("%s: %w: %s", Helper, err, bytes.TrimSpace(out))
}
