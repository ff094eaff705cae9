// Package device tells what a directory is stored on, from the kernel's mount table and sysfs: through overlays,
// loop devices, partitions, device mapper and md, down to the drives. It reads no drive, and so wakes none.
package device

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
)

// Drive names something that fails as a whole: "major:minor" of a drive or of a filesystem that has none, or
// "zfs:" and the name of a ZFS pool.
type Drive string

// System is one look at the machine.
type System struct {
	// Mounts is the mount table, oldest first.
	Mounts []*mountinfo.Info
	// Sysfs is where sysfs is mounted.
	Sysfs string
}

// Now reads the mount table.
func Now() (System, error) {
	mounts, err := mountinfo.GetMounts(nil)
	return System{Mounts: mounts, Sysfs: "/sys"}, err
}

// MountOf returns the mount that a resolved path lies in, or nil: a chroot's own root is not in the table.
func (s System) MountOf(path string) (found *mountinfo.Info) {
	for _, m := range s.Mounts {
		if within(path, m.Mountpoint) && (found == nil || len(m.Mountpoint) >= len(found.Mountpoint)) {
			found = m
		}
	}
	return found
}

func within(path, dir string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

// Number returns "major:minor" of a mount. Unlike stat's, it is the same for all subvolumes of one btrfs.
func Number(m *mountinfo.Info) string { return fmt.Sprintf("%d:%d", m.Major, m.Minor) }

// Within reports whether a resolved path is dir or lies below it, also if either is named through a bind mount.
func (s System) Within(path, dir string) bool {
	if within(path, dir) {
		return true
	}
	inner, outer := s.MountOf(path), s.MountOf(dir)
	return inner != nil && outer != nil && Number(inner) == Number(outer) && within(fromRoot(inner, path), fromRoot(outer, dir))
}

// fromRoot returns a path as its filesystem names it.
func fromRoot(m *mountinfo.Info, path string) string {
	return filepath.Join(m.Root, strings.TrimPrefix(path, m.Mountpoint))
}

// Join names some drives as one failure domain.
func Join(drives []Drive) string {
	var names []string
	for _, d := range drives {
		names = append(names, string(d))
	}
	return strings.Join(names, "+")
}

// Split returns the drives in a name that Join made.
func Split(domain string) (drives []Drive) {
	for name := range strings.SplitSeq(domain, "+") {
		drives = append(drives, Drive(name))
	}
	return drives
}

// Stack is all that a directory is stored on.
type Stack struct {
	// Mounts are its own filesystem, and those that hold the layers and images under it.
	Mounts []*mountinfo.Info
	// Drives are sorted. A volume may span several.
	Drives []Drive
}

// Under returns the stack of a resolved path.
func (s System) Under(path string) Stack {
	w := walk{System: s, seen: map[string]bool{}}
	w.file(path)
	slices.Sort(w.found.Drives)
	w.found.Drives = slices.Compact(w.found.Drives)
	return w.found
}

type walk struct {
	System
	found Stack
	seen  map[string]bool // directories in sysfs
	// stopAtLoops counts a loop device as a drive, and not what its image is on.
	stopAtLoops bool
}

// file follows a path, and reports whether its filesystem is known.
func (w *walk) file(path string) bool {
	m := w.MountOf(path)
	if m == nil || slices.Contains(w.found.Mounts, m) {
		return m != nil
	}
	w.found.Mounts = append(w.found.Mounts, m)
	traced := false
	switch m.FSType {
	case "overlay":
		for _, layer := range overlayLayers(m.VFSOptions) {
			traced = w.named(layer) || traced
		}
	case "zfs":
		pool, _, _ := strings.Cut(m.Source, "/")
		w.found.Drives = append(w.found.Drives, Drive("zfs:"+pool))
		traced = true
	case "btrfs":
		for _, member := range w.btrfsMembers(m.Source) {
			traced = w.block(member) || traced
		}
	default:
		traced = w.block(filepath.Join(w.Sysfs, "dev/block", Number(m)))
	}
	if !traced {
		w.found.Drives = append(w.found.Drives, Drive(Number(m)))
	}
	return true
}

// named follows a path that the kernel reports. In a container it may name nothing that is visible here.
func (w *walk) named(path string) bool {
	resolved, err := filepath.EvalSymlinks(path)
	return err == nil && filepath.IsAbs(resolved) && w.file(resolved)
}

// block follows a block device, given as its directory in sysfs, and reports whether there is one.
func (w *walk) block(link string) bool {
	dir, err := filepath.EvalSymlinks(link)
	if err != nil || w.seen[dir] {
		return err == nil
	}
	w.seen[dir] = true
	if attribute(dir, "partition") != "" {
		return w.block(filepath.Dir(dir))
	}
	parts := entries(filepath.Join(dir, "slaves"))
	for _, part := range parts {
		w.block(part)
	}
	image := attribute(dir, "loop/backing_file")
	if name, deleted := strings.CutSuffix(image, " (deleted)"); deleted {
		image = filepath.Dir(name)
	}
	if len(parts) == 0 && (image == "" || w.stopAtLoops || !w.named(image)) {
		w.found.Drives = append(w.found.Drives, Drive(attribute(dir, "dev")))
	}
	return true
}

// btrfsMembers returns the block devices of the btrfs that was mounted from one of them.
func (w *walk) btrfsMembers(source string) []string {
	if resolved, err := filepath.EvalSymlinks(source); err == nil {
		source = resolved // /dev/mapper/NAME is a link to /dev/dm-N
	}
	for _, filesystem := range entries(filepath.Join(w.Sysfs, "fs/btrfs")) {
		members := entries(filepath.Join(filesystem, "devices"))
		if slices.ContainsFunc(members, func(m string) bool { return filepath.Base(m) == filepath.Base(source) }) {
			return members
		}
	}
	return nil
}

// attribute returns a sysfs value, or "" if the device has none.
func attribute(dir, name string) string {
	b, _ := os.ReadFile(filepath.Join(dir, name))
	return strings.TrimSuffix(string(b), "\n")
}

// entries returns the paths in a sysfs directory, or none if the device has no such directory.
func entries(dir string) (paths []string) {
	found, _ := os.ReadDir(dir)
	for _, e := range found {
		paths = append(paths, filepath.Join(dir, e.Name()))
	}
	return paths
}
