package fs

import (
	"errors"
	"os"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend"
)

// cancel is go-fuse's notice that the caller got a signal. Every request here ends by itself, so it is ignored.
type cancel = <-chan struct{}

// filesystem uses inode numbers as node ids. Locks are left to the kernel.
type filesystem struct {
	fuse.RawFileSystem
	pool   *pool.Pool
	jobs   *tend.Jobs
	server *fuse.Server

	mu         sync.Mutex
	handles    map[uint64]*handle
	lastHandle uint64
	users      map[meta.Ino]*users
	primed     [1024]meta.Ino // recently, by number
}

func newFilesystem(p *pool.Pool, t *tend.Jobs) *filesystem {
	return &filesystem{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), pool: p, jobs: t,
		handles: map[uint64]*handle{}, users: map[meta.Ino]*users{},
	}
}

func (f *filesystem) String() string { return "apprfs" }

func (f *filesystem) Init(server *fuse.Server) { f.server = server }

func inoOf(h *fuse.InHeader) meta.Ino { return meta.Ino(h.NodeId) }

var errnos = []struct {
	err   error
	errno syscall.Errno
}{
	{pool.ErrNotFound, syscall.ENOENT},
	{pool.ErrNoXattr, syscall.ENODATA},
	{pool.ErrExists, syscall.EEXIST},
	{pool.ErrStale, syscall.ESTALE},
	{pool.ErrNotDir, syscall.ENOTDIR},
	{pool.ErrIsDir, syscall.EISDIR},
	{pool.ErrNotEmpty, syscall.ENOTEMPTY},
	{pool.ErrNameTooLong, syscall.ENAMETOOLONG},
	{pool.ErrTooManyLinks, syscall.EMLINK},
	{pool.ErrTooBig, syscall.EFBIG},
	{pool.ErrInvalid, syscall.EINVAL},
	{pool.ErrXattrTooBig, syscall.E2BIG},
	{pool.ErrNoData, syscall.ENXIO},
	{pool.ErrReadOnly, syscall.EROFS},
	{pool.ErrNotPermitted, syscall.EPERM},
	{pool.ErrConcealed, syscall.EPERM},
	{pool.ErrLost, syscall.EIO},
	{meta.ErrCollision, syscall.ENOSPC},
	{syscall.ENOSPC, syscall.ENOSPC},
	{os.ErrClosed, syscall.ENOTCONN},
}

func (f *filesystem) status(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	for _, known := range errnos {
		if errors.Is(err, known.err) {
			return fuse.Status(known.errno)
		}
	}
	f.pool.Log.WithError(err).Error("a request failed")
	return fuse.EIO
}

func (f *filesystem) StatFs(_ cancel, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	// An inode takes about this much of the journal on each disk.
	const unit, perInode = 4096, 512
	space := f.pool.Available()
	var inodes int64
	err := f.pool.DB.View(func(tx *meta.Tx) error {
		inodes = tx.Counters().Inodes - tx.Trash().Totals().Held
		return nil
	})
	*out = fuse.StatfsOut{
		Bsize: unit, Frsize: unit, NameLen: pool.MaxName,
		Blocks: uint64(space.Total / unit), Bfree: uint64(space.Free / unit), Bavail: uint64(space.Free / unit),
		Files: uint64(inodes + space.Free/perInode), Ffree: uint64(space.Free / perInode),
	}
	return f.status(err)
}
