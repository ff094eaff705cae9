package disks

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/device"
)

// briefly gives up on a path that hangs, which must not keep a pool from mounting.
func briefly[T any](look func(string) (T, error), path string) (T, error) {
	d := newDisk(path, nil, DefaultDeadline/3)
	return call(d, d.queue, func() (T, error) { return look(path) })
}

// Resolve makes a path absolute and follows the symbolic links in as much of it as can be reached.
func Resolve(path string) (string, error) {
	if addressLike.MatchString(path) {
		return "", errNoDirectory
	}
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	for head, tail := path, ""; ; {
		if resolved, err := briefly(filepath.EvalSymlinks, head); errors.Is(err, ErrGone) {
			return path, nil
		} else if err == nil {
			return filepath.Join(resolved, tail), nil
		} else if head == "/" {
			return "", err
		}
		head, tail = filepath.Dir(head), filepath.Join(filepath.Base(head), tail)
	}
}

// Inside reports whether the resolved path lies below dir.
func Inside(path, dir string) bool {
	return path != dir && strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

// PlaceOf tells where a directory lives, or would live if it were made.
func PlaceOf(path string) (Place, error) {
	path, err := Resolve(path)
	if err != nil {
		return Place{}, err
	}
	system, err := device.Now()
	if err != nil {
		return Place{}, err
	}
	m := system.MountOf(path)
	if m == nil {
		// A chroot's own root is not in the table.
		var st unix.Stat_t
		if err := unix.Stat("/", &st); err != nil {
			return Place{}, err
		}
		return Place{Mount: "/", Device: fmt.Sprintf("%d:%d", unix.Major(st.Dev), unix.Minor(st.Dev))}, nil
	}
	place := Place{Mount: m.Mountpoint, Device: device.Number(m)}
	if drives := device.Join(system.Under(path).Drives); drives != place.Device {
		place.Domain = drives
	}
	return place, nil
}

// Bare reports whether a directory now at p may be the mount point of an absent disk that used to be at was.
func (p Place) Bare(was Place) bool { return p.Mount != "" && Inside(was.Mount, p.Mount) }

// CheckApart refuses resolved disk paths that repeat or nest.
func CheckApart(paths []string) error {
	system, _ := device.Now() // without the table, paths are compared by name
	inside := func(a, b string) bool {
		return Inside(a, b) || filepath.IsAbs(a) && filepath.IsAbs(b) && system.Within(a, b)
	}
	found, at := make([]os.FileInfo, len(paths)), make([]string, len(paths))
	for i, a := range paths {
		at[i] = location(a)
		if !IsRemote(a) {
			found[i], _ = briefly(os.Stat, a) // an absent disk can only be compared by name
		}
		for j, b := range paths[:i] {
			switch {
			case at[i] == at[j]:
				return fmt.Errorf("%s is given twice; name each disk once", a)
			case found[i] != nil && found[j] != nil && os.SameFile(found[i], found[j]):
				return fmt.Errorf("%s and %s are the same directory, given twice; name each disk once", b, a)
			case inside(at[i], at[j]):
				return fmt.Errorf("disk %s is inside disk %s; each disk needs a directory or prefix of its own", a, b)
			case inside(at[j], at[i]):
				return fmt.Errorf("disk %s is inside disk %s; each disk needs a directory or prefix of its own", b, a)
			}
		}
	}
	return nil
}
