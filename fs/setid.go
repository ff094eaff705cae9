package fs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// dropSetID comes before the requests that change a file's content and, unlike a write, carry no flag that says so.
func (f *filesystem) dropSetID(ino meta.Ino, caller fuse.Caller) fuse.Status {
	n, err := f.pool.Stat(ino)
	if err != nil || caller.Uid == 0 || n.Mode&(syscall.S_ISUID|syscall.S_ISGID) == 0 {
		return f.status(err)
	}
	defer f.dropAttrs(ino)
	_, err = f.pool.SetAttr(ino, pool.Change{UID: &n.UID, DropSetID: true})
	return f.status(err)
}
