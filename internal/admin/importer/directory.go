package importer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// unfinishedXattr holds the mode and times that a directory gets once its files are in. The source cannot be asked
// then, since moving files out of it changes its times.
const unfinishedXattr = "user.apprfs-import"

// ending is the value of unfinishedXattr.
type ending struct {
	mode               uint32
	accessed, modified unix.Timespec
}

const endingFormat = "%o %d %d %d %d"

func (e ending) encode() []byte {
	return fmt.Appendf(nil, endingFormat, e.mode, e.accessed.Sec, e.accessed.Nsec, e.modified.Sec, e.modified.Nsec)
}

func parseEnding(b []byte) (e ending, ok bool) {
	_, err := fmt.Sscanf(string(b), endingFormat, &e.mode, &e.accessed.Sec, &e.accessed.Nsec, &e.modified.Sec, &e.modified.Nsec)
	return e, err == nil && e.mode <= permissionBits && bytes.Equal(e.encode(), b)
}

func endingOf(dir int) (e ending, found bool) {
	buf := make([]byte, 128)
	n, err := unix.Fgetxattr(dir, unfinishedXattr, buf)
	if err != nil {
		return e, false
	}
	return parseEnding(buf[:n])
}

// adoptDir gives a directory of the pool the attributes of the first source that has it, if it is empty or the copy of
// an earlier run. One that holds other files keeps its own.
func adoptDir(l *level, buf []byte) (err error) {
	first := slices.IndexFunc(l.sources, func(fd int) bool { return fd != noFD })
	if _, adopted := endingOf(l.dest); adopted || first < 0 {
		return nil
	}
	from, to := file{fd: l.sources[first]}, file{fd: l.dest}
	if from.st, err = from.stat(); err != nil {
		return err
	} else if to.st, err = to.stat(); err != nil {
		return err
	} else if to.st.Mtim != from.st.Mtim && !isEmpty(to.fd) {
		return nil
	}
	attrs, err := from.xattrs(buf)
	if err != nil {
		return fmt.Errorf("its directory: %w", err)
	}
	open := *from.st
	if os.Geteuid() != 0 {
		open.Mode |= 0o700 // a directory that its owner may not write to must be filled all the same
	}
	if err := to.setAccess(&open, attrs, true); err != nil {
		return fmt.Errorf("its directory: %w", err)
	}
	return unix.Fsetxattr(to.fd, unfinishedXattr, ending{from.st.Mode & permissionBits, from.st.Atim, from.st.Mtim}.encode(), 0)
}

// finishDir gives a directory of the pool its last attributes, if it is still waiting for them.
func finishDir(dir int) error {
	e, found := endingOf(dir)
	if !found {
		return nil
	}
	f := file{fd: dir}
	st, err := f.stat()
	if err != nil {
		return err
	} else if err := f.setTimes(e.accessed, e.modified); err != nil {
		return err
	} else if err := unix.Fremovexattr(dir, unfinishedXattr); err != nil {
		return err
	}
	// Whoever may write to a directory may set the attribute, so it can only take permissions away.
	if mode := st.Mode & permissionBits &^ (0o700 &^ e.mode); mode != st.Mode&permissionBits {
		return unix.Fchmod(dir, mode)
	}
	return nil
}

// finish gives the directories their times, and only when those are durable removes the sources' empty directories.
func (im *Import) finish(ctx context.Context) error {
	for _, s := range im.sources {
		w := walker{im: im, source: s, leave: func(dir name, l, _ *level) error {
			if l.dest != noFD {
				if err := finishDir(l.dest); err != nil {
					return im.fail(dir, err)
				}
			}
			return nil
		}}
		if err := w.run(ctx); err != nil {
			return err
		}
	}
	if err := im.target.sync(); err != nil || !im.opts.Move {
		return err
	}
	return im.removeDirs(ctx)
}

// removeDirs also reports the files that are left without having been reported.
func (im *Import) removeDirs(ctx context.Context) error {
	explained := im.tally.summary().Findings() > 0
	// The first source goes last, so that another run still finds the attributes that it gave.
	for _, s := range slices.Backward(im.sources) {
		w := walker{im: im, source: s, leave: func(dir name, l, parent *level) error {
			if parent == nil || l.dest == noFD {
				return nil
			}
			err := unix.Unlinkat(parent.sources[s.index], l.base, unix.AT_REMOVEDIR)
			if err != nil && !errors.Is(err, unix.ENOTEMPTY) && !errors.Is(err, unix.EEXIST) && !errors.Is(err, unix.EBUSY) {
				im.tally.report(dir.path(), fmt.Errorf("removing it: %w", err))
			}
			return nil
		}}
		if !explained {
			w.file = func(n name, _ *unix.Stat_t) error {
				im.tally.report(n.path(), verdict{Changed, "it appeared while the import was running"})
				return nil
			}
		}
		if err := w.run(ctx); err != nil {
			return err
		}
	}
	return nil
}
