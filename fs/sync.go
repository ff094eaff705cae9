package fs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/apprfs/apprfs/internal/caller"
)

// syncingFS commits the pool wherever Linux asks for durability. docs/posix.md lists the ways. Most of them reach us
// as FSYNC, and the rest only as a flag or not at all.
type syncingFS struct {
	*restoredFS
	// sync and dirSync are the mount options of those names.
	sync, dirSync bool
	nfs           caller.NFSThreads
}

func (f *syncingFS) Fsync(cancel, *fuse.FsyncIn) fuse.Status    { return f.commit() }
func (f *syncingFS) FsyncDir(cancel, *fuse.FsyncIn) fuse.Status { return f.commit() }

func (f *syncingFS) commit() fuse.Status { return f.status(f.pool.Commit()) }

// Write commits where the kernel will not. It follows a synchronous write through its cache with an FSYNC, but not one
// that goes around the cache. O_SYNC, RWF_SYNC, RWF_DSYNC and the sync mount option all show as O_DSYNC.
func (f *syncingFS) Write(c cancel, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	n, status := f.restoredFS.Write(c, in, data)
	if !status.Ok() || in.Flags&syscall.O_DSYNC == 0 {
		return n, status
	}
	if h := f.handle(in.Fh); in.Flags&syscall.O_DIRECT != 0 || h == nil || h.direct {
		status = f.commit()
	}
	return n, status
}

// StatFs commits for umount(8), which asks for it just before it unmounts. The unmount itself does not wait for us.
func (f *syncingFS) StatFs(c cancel, h *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	if f.pool.ReadOnly == "" && caller.Thread(h.Pid).Name() == "umount" {
		if err := f.pool.Commit(); err != nil {
			f.pool.Log.WithError(err).Error("changes could not be saved before an unmount")
		}
	}
	return f.restoredFS.StatFs(c, h, out)
}

// syncsAll reports whether each change by this caller must be durable. NFS promises that for all but plain writes,
// and the server's way of asking for it does nothing on FUSE.
func (f *syncingFS) syncsAll(h *fuse.InHeader) bool {
	return f.sync || f.nfs.Has(caller.Thread(h.Pid))
}

// changedFile follows a change to a file other than a write. The handle is 0 if there is none.
func (f *syncingFS) changedFile(status fuse.Status, h *fuse.InHeader, fh uint64) fuse.Status {
	if !status.Ok() {
		return status
	}
	if open := f.handle(fh); open != nil && open.synchronous || f.syncsAll(h) {
		return f.commit()
	}
	return fuse.OK
}

// changedName follows a change to a directory. If the commit fails the change stands, so the kernel must look again.
func (f *syncingFS) changedName(status fuse.Status, h *fuse.InHeader, name string) fuse.Status {
	if !status.Ok() || !f.dirSync && !f.syncsAll(h) {
		return status
	}
	status = f.commit()
	if !status.Ok() {
		f.dropName(h.NodeId, name)
	}
	return status
}

// dropName does not wait, since the kernel holds the directory's lock until the request is answered.
func (f *syncingFS) dropName(dir uint64, name string) { go f.server.EntryNotify(dir, name) }

// madeName is changedName for a request that answers with an inode.
func (f *syncingFS) madeName(made fuse.Status, h *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	status := f.changedName(made, h, name)
	if made.Ok() && !status.Ok() {
		f.Forget(out.NodeId, 1)
	}
	return status
}

func (f *syncingFS) SetAttr(c cancel, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	fh, _ := in.GetFh()
	return f.changedFile(f.restoredFS.SetAttr(c, in, out), &in.InHeader, fh)
}

func (f *syncingFS) SetXAttr(c cancel, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return f.changedFile(f.restoredFS.SetXAttr(c, in, name, value), &in.InHeader, 0)
}

func (f *syncingFS) RemoveXAttr(c cancel, h *fuse.InHeader, name string) fuse.Status {
	return f.changedFile(f.restoredFS.RemoveXAttr(c, h, name), h, 0)
}

func (f *syncingFS) Fallocate(c cancel, in *fuse.FallocateIn) fuse.Status {
	return f.changedFile(f.restoredFS.Fallocate(c, in), &in.InHeader, in.Fh)
}

func (f *syncingFS) CopyFileRange(c cancel, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	n, status := f.restoredFS.CopyFileRange(c, in)
	return n, f.changedFile(status, &in.InHeader, in.FhOut)
}

func (f *syncingFS) Open(c cancel, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	status := f.restoredFS.Open(c, in, out)
	if !status.Ok() || in.Flags&syscall.O_TRUNC == 0 {
		return status
	}
	status = f.changedFile(status, &in.InHeader, out.Fh)
	if !status.Ok() {
		f.Release(c, &fuse.ReleaseIn{InHeader: in.InHeader, Fh: out.Fh})
		go f.server.InodeNotify(in.NodeId, 0, 0)
	}
	return status
}

func (f *syncingFS) Create(c cancel, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	made := f.restoredFS.Create(c, in, name, out)
	status := f.madeName(made, &in.InHeader, name, &out.EntryOut)
	if made.Ok() && !status.Ok() {
		f.Release(c, &fuse.ReleaseIn{InHeader: fuse.InHeader{NodeId: out.NodeId}, Fh: out.Fh})
	}
	return status
}

func (f *syncingFS) Mknod(c cancel, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return f.madeName(f.restoredFS.Mknod(c, in, name, out), &in.InHeader, name, out)
}

func (f *syncingFS) Mkdir(c cancel, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return f.madeName(f.restoredFS.Mkdir(c, in, name, out), &in.InHeader, name, out)
}

func (f *syncingFS) Symlink(c cancel, h *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return f.madeName(f.restoredFS.Symlink(c, h, target, name, out), h, name, out)
}

func (f *syncingFS) Link(c cancel, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return f.madeName(f.restoredFS.Link(c, in, name, out), &in.InHeader, name, out)
}

func (f *syncingFS) Unlink(c cancel, h *fuse.InHeader, name string) fuse.Status {
	return f.changedName(f.restoredFS.Unlink(c, h, name), h, name)
}

func (f *syncingFS) Rmdir(c cancel, h *fuse.InHeader, name string) fuse.Status {
	return f.changedName(f.restoredFS.Rmdir(c, h, name), h, name)
}

func (f *syncingFS) Rename(c cancel, in *fuse.RenameIn, from, to string) fuse.Status {
	moved := f.restoredFS.Rename(c, in, from, to)
	status := f.changedName(moved, &in.InHeader, from)
	if moved.Ok() && !status.Ok() {
		f.dropName(in.Newdir, to)
	}
	return status
}
