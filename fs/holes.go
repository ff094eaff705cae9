package fs

import (
	"errors"
	"os"
	"sync/atomic"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
)

var pageSize = int64(os.Getpagesize())

// mappings tracks whether a shared mapping may have filled one of a file's holes. The kernel tells us neither of a
// mapping nor of its dirty pages. But a mapping needs a handle that reads and writes, and keeps it open until its
// pages are written back; and it can dirty only a page that is in the kernel's cache.
type mappings struct {
	// handles counts those that are open for reading and writing.
	handles atomic.Int32
	// holesCached says that the kernel may have cached a hole since the first of them was opened.
	holesCached atomic.Bool
}

func mappable(flags uint32) bool { return flags&syscall.O_ACCMODE == syscall.O_RDWR }

// mappingsOf returns nil unless the file may be mapped for writing.
func (f *filesystem) mappingsOf(ino meta.Ino) *mappings {
	f.mu.Lock()
	defer f.mu.Unlock()
	if u := f.users[ino]; u != nil && u.mappings.handles.Load() > 0 {
		return &u.mappings
	}
	return nil
}

// mayHaveHoles errs towards yes: it counts the bytes that are still in memory as a hole.
func (f *filesystem) mayHaveHoles(ino meta.Ino) bool {
	holes := true
	_ = f.pool.DB.View(func(tx *meta.Tx) error { // a failure leaves the answer at yes
		n := tx.Inode(ino)
		holes = n == nil || n.Data < n.Size
		return nil
	})
	return holes
}

// cachingHoles is called before the kernel gets a page that may be part of a hole.
func (f *filesystem) cachingHoles(ino meta.Ino, m *mappings) {
	if m != nil && m.handles.Load() > 0 && !m.holesCached.Swap(true) && f.mayHaveHoles(ino) {
		f.dropAttrs(ino) // for countMapped
	}
}

// countMapped keeps a file whose only data may be in a mapping from having no blocks. tar takes that for one big hole.
func (f *filesystem) countMapped(n *meta.Inode) *meta.Inode {
	if n.IsFile() && n.Data == 0 && n.Size > 0 {
		if m := f.mappingsOf(n.Ino); m != nil && m.holesCached.Load() {
			n.Data = min(n.Size, pageSize)
		}
	}
	return n
}

func (f *filesystem) Lseek(_ cancel, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	ino, off, data := inoOf(&in.InHeader), int64(in.Offset), in.Whence == unix.SEEK_DATA
	var at int64
	var err error
	if m := f.mappingsOf(ino); m == nil {
		at, err = f.pool.Seek(ino, off, data)
	} else {
		at, err = f.seekMapped(ino, m, off, data)
	}
	out.Offset = uint64(at)
	return f.status(err)
}

// seekMapped reports no hole where a mapping may have written.
func (f *filesystem) seekMapped(ino meta.Ino, m *mappings, off int64, data bool) (int64, error) {
	n, err := f.pool.Stat(ino)
	switch cached := m.holesCached.Load(); {
	case err != nil:
		return 0, err
	case off < 0 || off >= n.Size:
		return 0, pool.ErrNoData
	case cached && data:
		return off, nil
	case cached:
		return n.Size, nil
	}
	// A page with some data may have been cached before its hole came about, so it counts as data throughout.
	for off < n.Size {
		page := off &^ (pageSize - 1)
		next, err := f.pool.Seek(ino, page, true)
		switch {
		case data:
			return max(off, next&^(pageSize-1)), err
		case errors.Is(err, pool.ErrNoData), err == nil && next >= page+pageSize:
			return off, nil
		case err != nil:
			return 0, err
		}
		end, err := f.pool.Seek(ino, next, false)
		if err != nil {
			return 0, err
		}
		off = max(page+pageSize, (end+pageSize-1)&^(pageSize-1))
	}
	return n.Size, nil
}
