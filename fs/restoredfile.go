package fs

import (
	"errors"
	"io"
	"os"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
)

const readOnly = fuse.Status(syscall.EROFS)

func (f *restoredFS) GetAttr(c cancel, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	if id := nodeOf(&in.InHeader); id.virtual() {
		return f.virtualAttr(id, out)
	}
	return f.filesystem.GetAttr(c, in, out)
}

func (f *restoredFS) virtualAttr(id nodeID, out *fuse.AttrOut) fuse.Status {
	n, err := f.stat(id)
	defer out.SetTimeout(0)
	return f.attr(out, n, err)
}

func (f *restoredFS) Statx(c cancel, in *fuse.StatxIn, out *fuse.StatxOut) fuse.Status {
	id := nodeOf(&in.InHeader)
	if !id.virtual() {
		return f.filesystem.Statx(c, in, out)
	}
	n, err := f.stat(id)
	if err == nil {
		fillStatx(&out.Statx, n)
	}
	return f.status(err)
}

func (f *restoredFS) Open(c cancel, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	id := nodeOf(&in.InHeader)
	switch truncates := in.Flags&syscall.O_TRUNC != 0; {
	case !id.virtual():
		f.jobs.Restored.Opened(meta.Ino(id))
		return f.filesystem.Open(c, in, out)
	case !id.inPlace() && (truncates || writes(in.Flags)):
		return readOnly
	case truncates:
		// On ESTALE the kernel looks the name up again, and then finds the video itself.
		_, err := f.pool.SetAttr(f.original(id), pool.Change{Size: new(int64(0))})
		return f.status(errors.Join(pool.ErrStale, err))
	case writes(in.Flags):
		return f.status(pool.ErrConcealed)
	}
	f.jobs.Restored.Opened(f.original(id))
	file, err := f.jobs.Restored.Open(f.copyOf(id))
	if errors.Is(err, os.ErrNotExist) {
		return f.status(pool.ErrStale)
	} else if err != nil {
		return f.status(err)
	}
	f.copyMu.Lock()
	defer f.copyMu.Unlock()
	f.lastCopy++
	f.openCopies[f.lastCopy] = file
	out.Fh, out.OpenFlags = f.lastCopy, fuse.FOPEN_KEEP_CACHE
	return fuse.OK
}

func (f *restoredFS) Read(c cancel, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	if !nodeOf(&in.InHeader).virtual() {
		return f.filesystem.Read(c, in, buf)
	}
	f.copyMu.Lock()
	file := f.openCopies[in.Fh]
	f.copyMu.Unlock()
	return readFrom(file, in, buf)
}

func (f *restoredFS) Release(c cancel, in *fuse.ReleaseIn) {
	if !nodeOf(&in.InHeader).virtual() {
		f.filesystem.Release(c, in)
		return
	}
	f.copyMu.Lock()
	file := f.openCopies[in.Fh]
	delete(f.openCopies, in.Fh)
	f.copyMu.Unlock()
	_ = file.Close() // it was only read
}

func (f *restoredFS) Lseek(c cancel, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	id := nodeOf(&in.InHeader)
	if !id.virtual() {
		return f.filesystem.Lseek(c, in, out)
	}
	out.Offset = uint64(f.copyOf(id).Size)
	if in.Offset >= out.Offset {
		return f.status(pool.ErrNoData)
	} else if in.Whence == unix.SEEK_DATA {
		out.Offset = in.Offset
	}
	return fuse.OK
}

// CopyFileRange leaves a copy's bytes for the kernel to move.
func (f *restoredFS) CopyFileRange(c cancel, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	if nodeOf(&in.InHeader).virtual() {
		return 0, fuse.EXDEV
	}
	return f.filesystem.CopyFileRange(c, in)
}

func (f *restoredFS) GetXAttr(c cancel, h *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	return f.filesystem.GetXAttr(c, f.redirect(h), name, dest)
}

func (f *restoredFS) ListXAttr(c cancel, h *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	return f.filesystem.ListXAttr(c, f.redirect(h), dest)
}

// redirect returns a request's header as if it were about the inode that its node stands for.
func (f *restoredFS) redirect(h *fuse.InHeader) *fuse.InHeader {
	if !nodeOf(h).virtual() {
		return h
	}
	other := *h
	other.NodeId = uint64(f.original(nodeOf(h)))
	return &other
}

// alter runs a change to a node's attributes. Those of a copy at a video's own path are the video's.
func (f *restoredFS) alter(h *fuse.InHeader, change func() fuse.Status) fuse.Status {
	id := nodeOf(h)
	if !id.virtual() {
		return change()
	} else if !id.inPlace() {
		return readOnly
	}
	h.NodeId = uint64(f.original(id))
	defer f.dropAttrs(inoOf(h))
	return change()
}

func (f *restoredFS) SetAttr(c cancel, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	id := nodeOf(&in.InHeader)
	status := f.alter(&in.InHeader, func() fuse.Status { return f.filesystem.SetAttr(c, in, out) })
	if status.Ok() && id.virtual() {
		return f.virtualAttr(id, out)
	}
	return status
}

func (f *restoredFS) SetXAttr(c cancel, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return f.alter(&in.InHeader, func() fuse.Status { return f.filesystem.SetXAttr(c, in, name, value) })
}

func (f *restoredFS) RemoveXAttr(c cancel, h *fuse.InHeader, name string) fuse.Status {
	return f.alter(h, func() fuse.Status { return f.filesystem.RemoveXAttr(c, h, name) })
}

// fixed reports whether a name is one that cannot be made or removed.
func fixed(dir uint64, name string) bool { return nodeID(dir).isMirror() || isOwnDir(dir, name) }

func (f *restoredFS) Mknod(c cancel, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	if fixed(in.NodeId, name) {
		return readOnly
	}
	return f.filesystem.Mknod(c, in, name, out)
}

func (f *restoredFS) Mkdir(c cancel, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	if fixed(in.NodeId, name) {
		return readOnly
	}
	return f.filesystem.Mkdir(c, in, name, out)
}

func (f *restoredFS) Create(c cancel, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	if fixed(in.NodeId, name) {
		return readOnly
	}
	return f.filesystem.Create(c, in, name, out)
}

func (f *restoredFS) Tmpfile(c cancel, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	if fixed(in.NodeId, "") {
		return readOnly
	}
	return f.filesystem.Tmpfile(c, in, out)
}

func (f *restoredFS) Symlink(c cancel, h *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	if fixed(h.NodeId, name) {
		return readOnly
	}
	return f.filesystem.Symlink(c, h, target, name, out)
}

func (f *restoredFS) Link(c cancel, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	id := nodeID(in.Oldnodeid)
	if fixed(in.NodeId, name) {
		return readOnly
	} else if id.virtual() && !id.inPlace() {
		return fuse.EXDEV
	}
	in.Oldnodeid = uint64(f.original(id))
	status := f.filesystem.Link(c, in, name, out)
	if id.virtual() {
		out.SetEntryTimeout(0)
	}
	return status
}

func (f *restoredFS) Unlink(c cancel, h *fuse.InHeader, name string) fuse.Status {
	if fixed(h.NodeId, name) {
		return readOnly
	}
	return f.filesystem.Unlink(c, h, name)
}

func (f *restoredFS) Rmdir(c cancel, h *fuse.InHeader, name string) fuse.Status {
	if fixed(h.NodeId, name) {
		return readOnly
	}
	return f.filesystem.Rmdir(c, h, name)
}

func (f *restoredFS) Rename(c cancel, in *fuse.RenameIn, from, to string) fuse.Status {
	if fixed(in.NodeId, from) || fixed(in.Newdir, to) {
		return readOnly
	}
	return f.filesystem.Rename(c, in, from, to)
}

func readFrom(content io.ReaderAt, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	n, err := content.ReadAt(buf[:min(len(buf), int(in.Size))], int64(in.Offset))
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, fuse.EIO
	}
	return fuse.ReadResultData(buf[:n]), fuse.OK
}
