package fs

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/policy"
)

func (f *filesystem) Lookup(_ cancel, h *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if name == "." || name == ".." {
		n, err := f.relative(inoOf(h), name)
		return f.entry(out, n, err)
	}
	n, err := f.pool.Lookup(inoOf(h), name)
	if errors.Is(err, pool.ErrNotFound) {
		if offered := f.pool.Offered(inoOf(h), name); offered != nil {
			// The rename that follows changes its links, and perhaps its mode, which the kernel does not expect.
			f.entry(out, offered, nil)
			out.SetEntryTimeout(0)
			out.SetAttrTimeout(0)
			return fuse.OK
		}
		// Only success with no node lets the kernel remember that a name is absent.
		*out = fuse.EntryOut{}
		out.SetEntryTimeout(cacheTime)
		return fuse.OK
	}
	return f.entry(out, n, err)
}

// relative answers the lookups by which the kernel turns an NFS handle back into a file.
func (f *filesystem) relative(ino meta.Ino, name string) (*meta.Inode, error) {
	n, err := f.pool.Stat(ino)
	if err == nil && n.Links == 0 {
		return nil, pool.ErrStale
	} else if err != nil || name == "." || ino == meta.Root {
		return n, err
	}
	return f.pool.Stat(n.Home.Dir)
}

func node(h *fuse.InHeader, mode, umask uint32) pool.Node {
	return pool.Node{Mode: mode, Umask: umask, UID: h.Uid, GID: h.Gid}
}

func (f *filesystem) Mknod(_ cancel, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	spec := node(&in.InHeader, in.Mode, in.Umask)
	spec.Rdev = in.Rdev
	n, err := f.pool.Make(inoOf(&in.InHeader), name, spec)
	return f.entry(out, n, err)
}

func (f *filesystem) Mkdir(_ cancel, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	n, err := f.pool.Make(inoOf(&in.InHeader), name, node(&in.InHeader, in.Mode|syscall.S_IFDIR, in.Umask))
	return f.entry(out, n, err)
}

func (f *filesystem) Symlink(_ cancel, h *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	spec := node(h, syscall.S_IFLNK|0o777, 0)
	spec.Target = target
	n, err := f.pool.Make(inoOf(h), name, spec)
	return f.entry(out, n, err)
}

func (f *filesystem) Readlink(_ cancel, h *fuse.InHeader) ([]byte, fuse.Status) {
	n, err := f.pool.Stat(inoOf(h))
	if err != nil {
		return nil, f.status(err)
	}
	return []byte(n.Target), fuse.OK
}

func (f *filesystem) Link(_ cancel, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	n, err := f.pool.Link(meta.Ino(in.Oldnodeid), inoOf(&in.InHeader), name)
	return f.entry(out, n, err)
}

func (f *filesystem) Unlink(_ cancel, h *fuse.InHeader, name string) fuse.Status {
	return f.status(f.pool.Remove(inoOf(h), name, false))
}

func (f *filesystem) Rmdir(_ cancel, h *fuse.InHeader, name string) fuse.Status {
	return f.status(f.pool.Remove(inoOf(h), name, true))
}

func (f *filesystem) Rename(_ cancel, in *fuse.RenameIn, from, to string) fuse.Status {
	var mode pool.RenameMode
	switch in.Flags {
	case 0:
	case unix.RENAME_NOREPLACE:
		mode = pool.NoReplace
	case unix.RENAME_EXCHANGE:
		mode = pool.Exchange
	default:
		return fuse.EINVAL
	}
	if _, offered := f.pool.Offers.Lookup(inoOf(&in.InHeader), from); offered {
		if in.Newdir != in.NodeId || mode != pool.NoReplace {
			return fuse.EINVAL
		}
		return f.status(f.pool.TakeOffer(inoOf(&in.InHeader), from, to))
	}
	return f.status(f.pool.RenameAs(policy.User(in.Uid), inoOf(&in.InHeader), from, meta.Ino(in.Newdir), to, mode))
}

// maxListedInodes is the largest directory whose listing brings the inodes along. That spares a request for each
// file, but the kernel keeps about a KiB for each.
const maxListedInodes = 20_000

// OpenDir needs no handle, since a cookie alone says where a listing goes on. The kernel may not cache listings:
// it would end one early that resumes at a name which has since been removed.
func (f *filesystem) OpenDir(cancel, *fuse.OpenIn, *fuse.OpenOut) fuse.Status { return fuse.OK }

func (f *filesystem) ReadDir(_ cancel, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return f.list(in, false, func(e fuse.DirEntry, _ *meta.Inode) bool { return out.AddDirEntry(e) })
}

func (f *filesystem) ReadDirPlus(_ cancel, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return f.list(in, true, func(e fuse.DirEntry, n *meta.Inode) bool {
		entry := out.AddDirLookupEntry(e)
		if entry != nil && n != nil {
			f.entry(entry, n, nil)
		}
		return entry != nil
	})
}

func (f *filesystem) list(in *fuse.ReadIn, inodes bool, add func(fuse.DirEntry, *meta.Inode) bool) fuse.Status {
	dir := inoOf(&in.InHeader)
	if inodes {
		n, err := f.pool.Stat(dir)
		inodes = err == nil && n.Size <= maxListedInodes
	}
	for i, name := range []string{".", ".."} {
		if in.Offset > uint64(i) {
			continue
		}
		n, err := f.relative(dir, name)
		if errors.Is(err, pool.ErrStale) {
			return fuse.OK // it has been removed
		} else if err != nil || !add(fuse.DirEntry{Name: name, Ino: uint64(n.Ino), Mode: n.Mode, Off: uint64(i + 1)}, nil) {
			return f.status(err)
		}
	}
	return f.status(f.pool.ReadDir(dir, meta.Cookie(in.Offset), inodes, func(e meta.Entry, n *meta.Inode) bool {
		return add(fuse.DirEntry{Name: e.Name, Ino: uint64(e.Ino), Mode: e.Type, Off: uint64(e.Cookie)}, n)
	}))
}
