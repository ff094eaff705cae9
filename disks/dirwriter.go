package disks

import (
	"errors"
	"fmt"
	"path"

	"golang.org/x/sys/unix"
)

// A file that is synced again and again is a log. Zeros are written ahead of it, so that most syncs find its size and
// its blocks as they were, and need not write the filesystem's own journal too.
const (
	logSyncs = 16
	logAhead = 256 << 10
)

var zeros [Alignment]byte

type dirWriter struct {
	dir    *dir
	name   string
	fd     int
	off    int64
	direct bool // O_DIRECT is set on fd
	named  bool // the directory entry is durable
	clean  bool // nothing has changed since a sync that succeeded
	syncs  int
	// number is the file's among nameSyncs, and reserved says that its blocks were allocated with its name.
	number   uint64
	reserved bool
	padded   int64 // where the zeros end
	inPlace  bool  // what is written over them takes no more room
}

func (w *dirWriter) Write(p []byte) error {
	w.clean = false
	for len(p) > 0 {
		direct := w.dir.direct(p, w.off)
		w.bypassCache(direct)
		n, err := w.dir.pwrite(w.fd, p, w.off)
		switch {
		case errors.Is(err, unix.EINTR):
		case direct && refusesDirect(err):
			// Other writers may be finding this out at the same time.
			w.dir.buffered.Store(true)
		case err != nil:
			return w.dir.explain("write", w.name, err)
		default:
			p = p[n:]
			w.off += int64(n)
		}
	}
	return nil
}

func (w *dirWriter) bypassCache(on bool) {
	if on == w.direct {
		return
	}
	flags := 0
	if on {
		flags = unix.O_DIRECT
	}
	if _, err := unix.FcntlInt(uintptr(w.fd), unix.F_SETFL, flags); err != nil {
		w.dir.buffered.Store(true)
		return
	}
	w.direct = on
}

// pad is only a saving, so it may fail. The zeros stay a small part of the file, as nothing has set room aside for them.
func (w *dirWriter) pad() {
	w.syncs++
	if w.syncs < logSyncs || w.off < w.padded {
		return
	}
	var st unix.Statfs_t
	w.inPlace = unix.Fstatfs(w.fd, &st) == nil && writesInPlace(&st)
	w.bypassCache(false)
	// Page by page, or the kernel would cache them as one, and write all of that for each change to it.
	for w.padded = w.off; w.padded < w.off+min(logAhead, w.off/4); {
		n, err := unix.Pwrite(w.fd, zeros[w.padded%Alignment:], w.padded)
		if err != nil {
			return
		}
		w.padded += int64(n)
	}
}

func (w *dirWriter) Sync() error {
	w.pad()
	// Such files come in batches. The directory's commit takes all of them along, so their own syncs need no other.
	if w.reserved && !w.named {
		if err := w.dir.names.sync(path.Dir(w.name), w.number, w.dir.fsync); err != nil {
			return err
		}
		w.named = true
	}
	// The drive would be flushed even for a file that has not changed.
	if !w.clean {
		if err := restart(func() error { return unix.Fdatasync(w.fd) }); err != nil {
			return w.dir.explain("fsync", w.name, err)
		}
		w.clean = true
	}
	if !w.named {
		if err := w.dir.fsync(path.Dir(w.name)); err != nil {
			return err
		}
		w.named = true
	}
	// Writes to a deleted file, or to a detached filesystem, succeed and protect nothing.
	var st unix.Stat_t
	if err := unix.Fstat(w.fd, &st); err != nil {
		return w.dir.explain("stat", w.name, err)
	}
	if st.Nlink == 0 {
		return fmt.Errorf("%s/%s was deleted while it was being written", w.dir.path, w.name)
	}
	return w.dir.Check()
}

func (w *dirWriter) Close() error {
	if w.padded > w.off {
		_ = unix.Ftruncate(w.fd, w.off) // after a crash they stay too
	}
	return w.dir.explain("close", w.name, unix.Close(w.fd))
}
