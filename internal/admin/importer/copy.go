package importer

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// A copy is written under a draft's name in its own directory, and then renamed. A file without a name would need no
// clearing away, but it would not have the directory's policy, and media servers would miss its arrival.
const (
	draftPrefix = ".apprfs-import-"
	draftSuffix = ".tmp"
	draftRandom = 12
)

func newDraftName() string { return draftPrefix + rand.Text()[:draftRandom] + draftSuffix }

func isDraft(base string) bool {
	return len(base) == len(draftPrefix)+draftRandom+len(draftSuffix) && strings.HasPrefix(base, draftPrefix) && strings.HasSuffix(base, draftSuffix)
}

// store gives the pool those names of o that it lacks. After an error, the placements say which it has.
func (w *worker) store(o *original) (made int, err error) {
	first := slices.IndexFunc(o.placements, func(p placement) bool { return p.copy != nil })
	if first < 0 {
		first = 0
		if o.placements[0].copy, err = w.copy(o, o.placements[0]); err != nil {
			return 0, err
		}
		made++
		w.tally.count(func(s *Summary, _ *Progress) { s.Bytes += dataSize(o.st) })
	}
	if !slices.ContainsFunc(o.placements, func(p placement) bool { return p.copy == nil }) {
		return made, nil
	}
	from := o.placements[first]
	l := w.cursor.at(from.dir)
	if err := w.cursor.refresh(); err != nil {
		return made, err
	}
	linked, err := openFile(l.dest, from.base, from.copy)
	if err != nil {
		return made, fmt.Errorf("opening its copy: %w", err)
	}
	defer linked.close()
	for i, p := range o.placements {
		if p.copy != nil {
			continue
		}
		l := w.cursor.at(p.dir)
		if err := w.cursor.prepare(w.buf); err != nil {
			return made, err
		} else if err := unix.Linkat(unix.AT_FDCWD, linked.procPath(), l.dest, p.base, unix.AT_SYMLINK_FOLLOW); err != nil {
			return made, publishError(err)
		}
		o.placements[i].copy = from.copy
		made++
	}
	return made, nil
}

func publishError(err error) error {
	if errors.Is(err, unix.EEXIST) {
		return verdict{Clash, "another program has just made a file of that name in the pool"}
	}
	return fmt.Errorf("naming its copy: %w", err)
}

func (w *worker) copy(o *original, p placement) (copied *unix.Stat_t, err error) {
	l := w.cursor.at(p.dir)
	if err := w.cursor.prepare(w.buf); err != nil {
		return nil, err
	}
	draft, err := w.createDraft(o, l.dest)
	if err != nil {
		return nil, fmt.Errorf("making its copy: %w", err)
	}
	copied, err = w.fill(draft, o, cmp.Or(p.earlier, o.st), l.inherits)
	draft.close()
	if err == nil {
		if err = unix.Renameat2(l.dest, w.draftName, l.dest, p.base, unix.RENAME_NOREPLACE); err == nil {
			return copied, nil
		}
		err = publishError(err)
	}
	_ = unix.Unlinkat(l.dest, w.draftName, 0) // or else the next run does
	return nil, err
}

func (w *worker) createDraft(o *original, dir int) (draft file, err error) {
	flags := unix.O_PATH
	switch typeOf(o.st) {
	case unix.S_IFREG:
		flags = unix.O_WRONLY | unix.O_CREAT | unix.O_EXCL
	case unix.S_IFLNK:
		var target string
		if target, err = o.linkTarget(); err == nil {
			err = unix.Symlinkat(target, dir, w.draftName)
		}
	default:
		err = unix.Mknodat(dir, w.draftName, typeOf(o.st)|0o600, int(o.st.Rdev))
	}
	if err != nil {
		return draft, err
	}
	if draft.fd, err = unix.Openat(dir, w.draftName, flags|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0o600); err != nil {
		return draft, err
	}
	// Whoever may write to the directory could have put another file in its place.
	if draft.st, err = draft.stat(); err == nil && (typeOf(draft.st) != typeOf(o.st) || draft.st.Nlink != 1) {
		err = errChanged
	}
	if err != nil {
		draft.close()
	}
	return draft, err
}

// fill gives a draft the content and attributes of o, with the times of another look, and returns how it then looks.
func (w *worker) fill(draft file, o *original, times *unix.Stat_t, inherits bool) (*unix.Stat_t, error) {
	if isRegular(o.st) {
		if err := w.copyContent(draft, o); err != nil {
			return nil, err
		}
	}
	if now, err := o.stat(); err != nil {
		return nil, err
	} else if !unchanged(now, o.st) {
		return nil, errChanged
	} else if err := draft.setAccess(o.st, o.attrs, inherits); err != nil {
		return nil, err
	} else if err := draft.setTimes(times.Atim, times.Mtim); err != nil {
		return nil, err
	}
	return draft.stat()
}

func (w *worker) copyContent(draft file, o *original) error {
	defer o.stream()()
	var end, counted int64
	// The caller counts the whole file, whatever becomes of it.
	defer w.tally.count(func(_ *Summary, p *Progress) { p.Bytes -= counted })
	w.hasher.Reset()
	err := o.eachPiece(w.ctx, w.buf, func(off int64, data []byte) error {
		if w.opts.Move {
			w.hasher.Add(off, data)
		}
		counted += int64(len(data))
		w.tally.count(func(_ *Summary, p *Progress) { p.Bytes += int64(len(data)) })
		for end = off; len(data) > 0; {
			n, err := again(func() (int, error) { return unix.Pwrite(draft.fd, data, end) })
			if err != nil {
				return fmt.Errorf("writing its copy: %w", err)
			}
			data = data[n:]
			end += int64(n)
		}
		return nil
	})
	if err != nil {
		return err
	}
	o.sum, o.summed = w.hasher.Sum(o.st.Size), w.opts.Move
	if end < o.st.Size {
		return unix.Ftruncate(draft.fd, o.st.Size)
	}
	return nil
}
