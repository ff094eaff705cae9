package importer

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/device"
)

// source is one of the directories that are imported.
type source struct {
	// index is its place among the sources.
	index          int
	path, resolved string
	root           int
	drive          *drive
	// hasOwn says that the survey met a part of the pool in it, and hasOther anything else.
	hasOwn, hasOther bool
}

// drive is the sources on one filesystem.
type drive struct {
	// device is the filesystem's number.
	device  string
	sources []*source
	// shared says that a disk of the pool is on it too, and size is its capacity.
	shared bool
	size   int64
	// large lists the files that go first.
	large []largeFile
	// streaming is held while a large file is read, since two at once would make a hard disk seek.
	streaming sync.Mutex
}

// name is a name in a source.
type name struct {
	source *source
	// dir is the path from the source to the directory, with no slash at either end.
	dir, base string
}

func (n name) relative() string { return join(n.dir, n.base) }

// path is for messages.
func (n name) path() string { return filepath.Join(n.source.path, n.dir, n.base) }

func join(dir, base string) string {
	if dir == "" {
		return base
	}
	return dir + "/" + base
}

func (im *Import) openSources() error {
	for i, path := range im.opts.Sources {
		s := &source{index: i, path: path, root: noFD}
		im.sources = append(im.sources, s)
		if err := im.openSource(s); err != nil {
			return fmt.Errorf("%s cannot be imported: %w", path, err)
		}
	}
	return nil
}

func (im *Import) openSource(s *source) (err error) {
	if s.resolved, err = disks.Resolve(s.path); err != nil {
		return err
	} else if s.root, err = openDir(unix.AT_FDCWD, s.resolved); err != nil {
		return err
	}
	var st unix.Stat_t
	var fs unix.Statfs_t
	fence, system := im.target.fence, im.target.system
	if err := errors.Join(unix.Fstat(s.root, &st), unix.Fstatfs(s.root, &fs)); err != nil {
		return err
	} else if err := cmp.Or(fence.checkAbove(s.resolved), im.mayEnter(s.root, &st)); err != nil {
		return err
	} else if im.opts.Move && fs.Flags&unix.ST_RDONLY != 0 {
		return errors.New("it is read-only, so nothing can be moved out of it; leave out --move")
	}
	for _, other := range im.sources[:s.index] {
		if system.Within(s.resolved, other.resolved) || system.Within(other.resolved, s.resolved) {
			return fmt.Errorf("it overlaps the source %s; name each directory once", other.path)
		}
	}
	s.drive = im.driveOf(deviceOf(system, s.resolved))
	s.drive.size = int64(fs.Blocks) * int64(fs.Frsize) //nolint:unconvert // the types differ between architectures
	s.drive.sources = append(s.drive.sources, s)
	return nil
}

// mayEnter returns why an open directory of a source must be left alone, or nil.
func (im *Import) mayEnter(dir int, st *unix.Stat_t) error {
	if err := im.target.fence.check(dir, st); err != nil {
		return err
	} else if im.opts.Move && im.target.fence.isUnion(st.Dev) {
		return errUnion
	}
	return nil
}

func (im *Import) driveOf(number string) *drive {
	if i := slices.IndexFunc(im.drives, func(d *drive) bool { return d.device == number }); i >= 0 {
		return im.drives[i]
	}
	shared := slices.ContainsFunc(im.target.disks, func(disk string) bool { return deviceOf(im.target.system, disk) == number })
	d := &drive{device: number, shared: shared}
	im.drives = append(im.drives, d)
	return d
}

func deviceOf(system device.System, path string) string {
	if m := system.MountOf(path); m != nil {
		return device.Number(m)
	}
	return ""
}

// free returns the room on the drive, or 0 if it does not say.
func (d *drive) free() int64 {
	var fs unix.Statfs_t
	if unix.Fstatfs(d.sources[0].root, &fs) != nil {
		return 0
	}
	return int64(fs.Bavail) * int64(fs.Frsize) //nolint:unconvert // the types differ between architectures
}
