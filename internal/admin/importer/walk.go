package importer

import (
	"cmp"
	"context"
	"errors"

	"golang.org/x/sys/unix"
)

// lostAndFound is at the top of each ext4 filesystem, and belongs to it.
const lostAndFound = "lost+found"

// walker goes through all of one source that may be imported. It changes nothing itself, and any hook may be nil.
type walker struct {
	im     *Import
	source *source
	// enter and leave come before and after a directory's names. The top has no parent.
	enter func(dir name, l *level) error
	leave func(dir name, l, parent *level) error
	// file gets all that is not a directory.
	file func(name, *unix.Stat_t) error
	// skip gets what is left out, and why.
	skip func(name, error)

	cursor *cursor
}

// stop carries a hook's error through the listing of a directory, whose own errors end nothing.
type stop struct{ error }

func (w *walker) run(ctx context.Context) error {
	w.cursor = w.im.newCursor()
	defer w.cursor.close()
	if w.skip == nil {
		w.skip = func(name, error) {}
	}
	return w.walk(ctx, "", nil)
}

func (w *walker) walk(ctx context.Context, path string, parent *level) error {
	self := name{source: w.source, dir: path}
	l, dir, err := w.cursor.in(self)
	if path == lostAndFound && (errors.Is(err, unix.EACCES) || err == nil && isEmpty(dir)) || errors.Is(err, unix.ENOENT) {
		return nil
	} else if err = cmp.Or(err, l.clash(w.im.sources)); err != nil {
		w.skip(self, err)
		return nil
	}
	if w.enter != nil {
		if err := w.enter(self, l); err != nil {
			return err
		}
	}
	err = eachEntry(dir, func(base string, mayBeDir bool) error {
		if err := cmp.Or(ctx.Err(), w.visit(ctx, name{w.source, path, base}, l, mayBeDir)); err != nil {
			return stop{err}
		}
		return nil
	})
	if stopped, ok := errors.AsType[stop](err); ok {
		return stopped.error
	} else if err != nil {
		w.skip(self, err)
	}
	if w.leave == nil {
		return nil
	}
	return w.leave(self, l, parent)
}

func (w *walker) visit(ctx context.Context, n name, l *level, mayBeDir bool) error {
	if !mayBeDir && w.file == nil {
		return nil
	}
	st, err := lstat(l.sources[w.source.index], n.base)
	switch {
	case errors.Is(err, unix.ENOENT):
	case err != nil:
		w.skip(n, err)
	case w.im.target.fence.holds(st):
		w.skip(n, errOwn)
	case isDir(st):
		return w.walk(ctx, n.relative(), l)
	case w.file != nil:
		return w.file(n, st)
	}
	return nil
}
