package importer

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/digest"
)

// bufferSize is the most that the kernel sends to a pool in one request.
const bufferSize = 1 << 20

// worker is what one goroutine needs to read and write files.
type worker struct {
	*Import
	ctx    context.Context
	cursor *cursor
	buf    []byte
	hasher *digest.Hasher
	// draftName is what its copy is called until it is whole.
	draftName string
}

func (im *Import) newWorker(ctx context.Context) *worker {
	return &worker{
		Import: im, ctx: ctx, cursor: im.newCursor(), buf: make([]byte, bufferSize), hasher: digest.New(im.seed), draftName: newDraftName(),
	}
}

func (w *worker) close() { w.cursor.close() }

// original is an open file of a source, and what is known of it.
type original struct {
	file
	drive *drive
	attrs xattrs
	// opened is a time before any of it was read.
	opened time.Time
	// sum is good once summed is set.
	sum    digest.Sum
	summed bool
	// placements are its names that may be imported.
	placements []placement
	// holdsTwinMu says that the worker has locked Import.twinMu for it.
	holdsTwinMu bool
}

// placement is one name of an original, and what stands at its place.
type placement struct {
	name
	// copy is the pool's file of that name, which is the same as the original; nil while there is none.
	copy *unix.Stat_t
	// earlier is the same file in an earlier source, if the pool lacks it and one has it.
	earlier *unix.Stat_t
}

// examine opens the file that has these names, and reports those that clash. It returns nil if no name is left;
// otherwise the caller releases the original.
func (w *worker) examine(names []name) (o *original, err error) {
	for _, n := range names {
		if o, err = w.examineName(o, n); errors.Is(err, unix.ENOENT) {
			continue // it has been deleted, which leaves nothing to do
		} else if err == nil {
			continue
		} else if err := w.fail(n, err); err != nil {
			w.release(o)
			return nil, err
		}
	}
	if o != nil && len(o.placements) == 0 {
		w.release(o)
		return nil, nil
	}
	return o, nil
}

func (w *worker) release(o *original) {
	if o == nil {
		return
	}
	o.close()
	if o.holdsTwinMu {
		w.twinMu.Unlock()
	}
}

// examineName adds a name to o, and opens o for its first.
func (w *worker) examineName(o *original, n name) (*original, error) {
	l, dir, err := w.cursor.in(n)
	if err != nil {
		return o, err
	}
	st, err := lstat(dir, n.base)
	if err != nil {
		return o, err
	} else if isDir(st) || o != nil && idOf(st) != idOf(o.st) {
		return o, errChanged
	} else if isDraft(n.base) {
		return o, errors.New("it has the name of an unfinished copy; rename or delete it")
	}
	if o == nil {
		if o, err = w.openOriginal(n, dir, st); err != nil {
			return nil, err
		}
	}
	p, err := w.place(o, n, l)
	if err == nil {
		o.placements = append(o.placements, p)
	}
	return o, err
}

func (w *worker) openOriginal(n name, dir int, st *unix.Stat_t) (o *original, err error) {
	o = &original{drive: n.source.drive, opened: time.Now()}
	if o.file, err = openFile(dir, n.base, st); err != nil {
		return nil, err
	}
	// A shared mapping can change a file without moving its times.
	if w.opts.Move {
		err = o.checkNoWriters()
	}
	if err == nil {
		o.attrs, err = o.xattrs(w.buf)
	}
	if err != nil {
		o.close()
		return nil, err
	}
	return o, nil
}

// place compares a name with the pool's, or if the pool lacks it, with the other sources'.
func (w *worker) place(o *original, n name, l *level) (p placement, err error) {
	p.name = n
	twins := make([]*unix.Stat_t, len(l.sources))
	for i, dir := range l.sources {
		if i == n.source.index {
			continue
		} else if st, err := lstat(dir, n.base); err == nil && !w.target.fence.holds(st) {
			twins[i] = st
			if !o.holdsTwinMu {
				w.twinMu.Lock()
				o.holdsTwinMu = true
			}
		}
	}
	// A twin is removed only once the pool has the name, so looking in this order misses neither.
	if err := w.cursor.refresh(); err != nil {
		return p, err
	}
	if st, err := lstat(l.dest, n.base); err == nil {
		p.copy = st
		return p, w.compare(o, l.dest, n.base, st, filepath.Join(w.target.path, n.relative()))
	} else if !errors.Is(err, unix.ENOENT) {
		return p, fmt.Errorf("looking for it in the pool: %w", err)
	}
	for i, st := range twins {
		if st == nil {
			continue
		} else if err := w.compare(o, l.sources[i], n.base, st, name{w.sources[i], n.dir, n.base}.path()); err != nil {
			return p, err
		} else if p.earlier == nil && i < n.source.index {
			p.earlier = st
		}
	}
	return p, nil
}

// compare fails with a clash unless another file is the same as o in all but its times.
func (w *worker) compare(o *original, dir int, base string, st *unix.Stat_t, path string) error {
	what, err := w.difference(o, dir, base, st)
	if err != nil {
		// It is not wrapped, lest the other file's absence pass for this one's.
		return errors.New("comparing it with " + path + ": " + err.Error())
	} else if what != "" {
		return verdict{Clash, "it differs from " + path + " in its " + what}
	}
	return nil
}

func (w *worker) difference(o *original, dir int, base string, st *unix.Stat_t) (what string, err error) {
	switch {
	case typeOf(st) != typeOf(o.st) || st.Rdev != o.st.Rdev:
		return "type", nil
	case isRegular(st) && st.Size != o.st.Size:
		return "size", nil
	}
	other, err := openFile(dir, base, st)
	if err != nil {
		return "", err
	}
	defer other.close()
	if same, err := w.sameContent(o, other); err != nil || !same {
		return "content", err
	}
	attrs, err := other.xattrs(w.buf)
	switch {
	case err != nil:
		return "", err
	case st.Uid != o.st.Uid || st.Gid != o.st.Gid:
		return "owner", nil
	case st.Mode != o.st.Mode:
		return "mode", nil
	case !maps.Equal(attrs, o.attrs):
		return "ACL or extended attributes", nil
	}
	return "", nil
}

func (w *worker) sameContent(o *original, other file) (same bool, err error) {
	if typeOf(o.st) == unix.S_IFLNK {
		ours, err1 := o.linkTarget()
		theirs, err2 := other.linkTarget()
		return ours == theirs, errors.Join(err1, err2)
	} else if !isRegular(o.st) {
		return true, nil
	}
	if !o.summed {
		defer o.stream()()
		if o.sum, err = w.sumOf(o.file); err != nil {
			return false, err
		}
		o.summed = true
	}
	sum, err := w.sumOf(other)
	return sum == o.sum, err
}

func (w *worker) sumOf(f file) (digest.Sum, error) {
	w.hasher.Reset()
	err := f.eachPiece(w.ctx, w.buf, func(off int64, data []byte) error {
		w.hasher.Add(off, data)
		return nil
	})
	return w.hasher.Sum(f.st.Size), err
}

// stream gives a large file its drive to itself, until done is called.
func (o *original) stream() (done func()) {
	if dataSize(o.st) <= bufferSize {
		return func() {}
	}
	o.drive.streaming.Lock()
	_ = unix.Fadvise(o.fd, 0, 0, unix.FADV_SEQUENTIAL) // it is only advice
	return o.drive.streaming.Unlock
}
