package undelete

import (
	"context"
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/pool/trash"
	"github.com/apprfs/apprfs/internal/store/meta"
)

var (
	errInTheWay = errors.New("something else has this name now; rename that, and restore again")
	errNoDir    = errors.New("something that is no directory of this pool is on its path now; rename that, and restore again")
	errExposed  = errors.New("more users can reach its directory than could before, and it has another name that is still in use; link that")
)

const madePrivate = "more users can reach its directory than could before, so it is now closed to all but its owner"

// writer puts items back through one mount. It reaches each directory one name at a time, and never through a
// symbolic link, so nobody who can write to the pool can lead it elsewhere.
type writer struct {
	daemon *control.Client
	sum    *Summary
	noted  func(Note)
	// top is the path in the pool of the mount's own directory and a slash, or "".
	top  string
	root directory
	// made has the directories that it has made, by their paths below the mount, with the mtimes that they are due.
	made map[string]meta.Time
}

type directory struct {
	fd int
	st unix.Stat_t
}

func (d directory) close() { _ = unix.Close(d.fd) } // nothing was written through it

func openDir(parent int, name string) (d directory, err error) {
	if d.fd, err = unix.Openat(parent, name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0); err != nil {
		return d, err
	} else if err = unix.Fstat(d.fd, &d.st); err != nil {
		d.close()
	}
	return d, err
}

func newWriter(daemon *control.Client, sum *Summary, noted func(Note)) (w *writer, err error) {
	w = &writer{daemon: daemon, sum: sum, noted: noted, made: map[string]meta.Time{}}
	w.top = strings.TrimLeft(daemon.Mount.Root+"/", "/")
	if w.root, err = openDir(unix.AT_FDCWD, daemon.Mount.Dir); err != nil {
		return nil, fmt.Errorf("%s: %w", daemon.Mount.Dir, err)
	}
	return w, nil
}

func (w *writer) fail(path string, err error) {
	w.sum.Failed++
	w.noted(Note{Path: path, Problem: err.Error()})
}

func (w *writer) shown(name string) string { return filepath.Join(w.daemon.Mount.Dir, name) }

// restore is given the items newest first.
func (w *writer) restore(ctx context.Context, item trash.Item) {
	name, isBelow := strings.CutPrefix(item.Path, w.top)
	if !isBelow {
		return // it is an earlier directory in the place of a bind mount's own
	}
	err := w.inDir(path.Dir(name), func(parent directory, missing string) error { return w.take(ctx, item, parent, missing, true) },
		func(parent directory) error {
			err := w.take(ctx, item, parent, name, item.IsDir)
			if errors.Is(err, errInTheWay) && item.IsDir {
				return w.inDir(name, nil, func(directory) error { return nil }) // it is merged with one that is there
			}
			return err
		})
	if err != nil {
		w.fail(w.shown(name), err)
		return
	} else if !item.IsDir {
		w.sum.Files++
		w.sum.Bytes += item.Size
	}
	if _, made := w.made[path.Dir(name)]; made {
		w.made[path.Dir(name)] = item.DirMtime
	}
}

// inDir runs fn on a directory below the mount. If makeDir is not nil, it is asked for those that are missing.
func (w *writer) inDir(name string, makeDir func(parent directory, missing string) error, fn func(directory) error) error {
	if name == "." {
		return fn(w.root)
	}
	return w.inDir(path.Dir(name), makeDir, func(parent directory) error {
		dir, err := openDir(parent.fd, path.Base(name))
		if errors.Is(err, unix.ENOENT) && makeDir != nil {
			if err = makeDir(parent, name); err == nil {
				dir, err = openDir(parent.fd, path.Base(name))
			}
		}
		if errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) {
			return errNoDir
		} else if err != nil {
			return err
		}
		defer dir.close()
		if dir.st.Dev != w.root.st.Dev {
			return errNoDir
		}
		return fn(dir)
	})
}

// take brings back one name on an item's path.
func (w *writer) take(ctx context.Context, item trash.Item, parent directory, name string, isDir bool) error {
	base := path.Base(name)
	if unix.Fstatat(parent.fd, base, &unix.Stat_t{}, unix.AT_SYMLINK_NOFOLLOW) == nil {
		return errInTheWay
	}
	offer, err := w.daemon.Offer(ctx, item.ID, meta.Ino(parent.st.Ino))
	if err != nil {
		return err
	}
	switch err := unix.Renameat2(parent.fd, offer.Ticket, parent.fd, base, unix.RENAME_NOREPLACE); {
	case errors.Is(err, unix.EEXIST):
		return errInTheWay
	case errors.Is(err, unix.EPERM) && offer.Private:
		return errExposed
	case err != nil:
		return err
	}
	if isDir {
		w.sum.Directories++
		w.made[name] = meta.Time{Nsec: unix.UTIME_OMIT}
	}
	if offer.Private {
		w.noted(Note{Path: w.shown(name), Restored: true, Problem: madePrivate})
	}
	return nil
}

// finish gives the directories the times that they had before their files were deleted, and makes it all durable.
func (w *writer) finish() error {
	defer w.root.close()
	for name, mtime := range w.made {
		times := []unix.Timespec{{Nsec: unix.UTIME_OMIT}, {Sec: mtime.Sec, Nsec: int64(mtime.Nsec)}}
		err := w.inDir(name, nil, func(dir directory) error { return unix.UtimesNanoAt(dir.fd, ".", times, 0) })
		if err != nil {
			w.noted(Note{Path: w.shown(name), Restored: true, Problem: "its time could not be set: " + err.Error()})
		}
	}
	if err := unix.Fsync(w.root.fd); err != nil {
		return fmt.Errorf("the pool cannot save its changes: %w", err)
	}
	return nil
}
