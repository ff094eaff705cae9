package importer

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/admin/mounts"
	"github.com/apprfs/apprfs/internal/device"
	"github.com/apprfs/apprfs/internal/pool"
)

var (
	errOwn       = errors.New("it is part of the pool itself")
	errOtherPool = errors.New("it is a disk of another pool; mount that pool, and import from the mount")
	errUnion     = errors.New("it is a union of directories, where removing one name may remove several files; " +
		"give its branches as the sources")
)

// unions are the filesystems that show several directories as one.
var unions = []string{"fuse.mergerfs", "fuse.mhddfs", "fuse.unionfs", "fuse.unionfs-fuse", "fuse.shfs"}

// labels mark a directory as a pool's disk.
var labels = []string{"apprfs.label", "apprfs.label.copy"}

// fileID is the same for all names of a file.
type fileID struct{ dev, ino uint64 }

func idOf(st *unix.Stat_t) fileID { return fileID{st.Dev, st.Ino} }

// fence keeps an import out of the pool and of the directories that the pool is kept in, by whatever path they are reached.
type fence struct {
	pool    disks.PoolID
	poolDev uint64
	// own holds those directories, and the mounts that show some part of them elsewhere.
	own map[fileID]bool
	// types names the filesystem of each device.
	types map[uint64]string
}

func newFence(system device.System, id disks.PoolID, poolDev uint64, homes []string) fence {
	f := fence{pool: id, poolDev: poolDev, own: map[fileID]bool{}, types: map[uint64]string{}}
	homes = slices.DeleteFunc(homes, func(home string) bool { return home == "" })
	paths := slices.Clone(homes)
	for _, m := range system.Mounts {
		f.types[unix.Mkdev(uint32(m.Major), uint32(m.Minor))] = m.FSType
		if slices.ContainsFunc(homes, func(home string) bool { return system.Within(m.Mountpoint, home) }) {
			paths = append(paths, m.Mountpoint)
		}
	}
	for _, path := range paths {
		var st unix.Stat_t
		if unix.Stat(path, &st) == nil {
			f.own[idOf(&st)] = true
		}
	}
	return f
}

// holds reports whether a file of any type is known to be the pool's from its numbers alone.
func (f fence) holds(st *unix.Stat_t) bool { return st.Dev == f.poolDev || f.own[idOf(st)] }

// check returns why an open directory must not be entered, or nil.
func (f fence) check(dir int, st *unix.Stat_t) error {
	if f.holds(st) {
		return errOwn
	}
	// Through mergerfs, an overlay or a share the numbers differ, but a disk still shows its label, and a pool its attributes.
	for _, name := range labels {
		if label, found := readLabel(dir, name); found && bytes.Contains(label, []byte(f.pool)) {
			return errOwn
		} else if found {
			return errOtherPool
		}
	}
	if _, err := unix.Fgetxattr(dir, pool.ProtectionXattr, nil); err == nil && f.types[st.Dev] != "fuse."+mounts.Subtype {
		return errOwn
	}
	return nil
}

// checkAbove is check for the directories above a resolved path. Those that cannot be opened pass.
func (f fence) checkAbove(path string) error {
	for path != "/" {
		path = filepath.Dir(path)
		dir, err := openDir(unix.AT_FDCWD, path)
		if err != nil {
			continue
		}
		var st unix.Stat_t
		if unix.Fstat(dir, &st) == nil {
			err = f.check(dir, &st)
		}
		closeFD(dir)
		if err != nil {
			return err
		}
	}
	return nil
}

func (f fence) isUnion(dev uint64) bool { return slices.Contains(unions, f.types[dev]) }

func readLabel(dir int, name string) (label []byte, found bool) {
	var st unix.Stat_t
	if unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW) != nil || !isRegular(&st) {
		return nil, false
	}
	fd, err := unix.Openat(dir, name, unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, true
	}
	file := os.NewFile(uintptr(fd), name)
	defer file.Close()                                //nolint:errcheck // it is only read
	label, _ = io.ReadAll(io.LimitReader(file, 4096)) // an unreadable label still marks a disk
	return label, true
}
