package fs

import (
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// blockSize is the size in which cp and stdio read and write. Each write is a round trip, so it is large.
const blockSize = 128 << 10

func fillAttr(out *fuse.Attr, n *meta.Inode) {
	*out = fuse.Attr{
		Ino: uint64(n.Ino), Size: uint64(n.Size), Blocks: uint64(n.Data+511) / 512, Blksize: blockSize,
		Mode: n.Mode, Nlink: n.Links, Owner: fuse.Owner{Uid: n.UID, Gid: n.GID}, Rdev: n.Rdev,
		Atime: uint64(n.Atime.Sec), Atimensec: n.Atime.Nsec,
		Mtime: uint64(n.Mtime.Sec), Mtimensec: n.Mtime.Nsec,
		Ctime: uint64(n.Ctime.Sec), Ctimensec: n.Ctime.Nsec,
	}
	// Whoever asks about an empty file is about to fill it. Readers would fetch as much for every small read.
	if n.IsFile() && n.Size == 0 {
		out.Blksize = maxRequest
	}
}

func fillEntry(out *fuse.EntryOut, n *meta.Inode) {
	// A number that a crash took back may be given out again; an NFS handle then differs by the birth time.
	out.NodeId, out.Generation = uint64(n.Ino), uint64(n.Btime.Nsec)
	out.SetEntryTimeout(cacheTime)
	out.SetAttrTimeout(cacheTime)
	fillAttr(&out.Attr, n)
}

// entry answers with an inode, which the kernel then knows until it forgets it.
func (f *filesystem) entry(out *fuse.EntryOut, n *meta.Inode, err error) fuse.Status {
	if err == nil {
		f.pool.Orphans.Hold(n.Ino)
		fillEntry(out, f.countMapped(n))
	}
	return f.status(err)
}

func (f *filesystem) attr(out *fuse.AttrOut, n *meta.Inode, err error) fuse.Status {
	if err == nil {
		out.SetTimeout(cacheTime)
		fillAttr(&out.Attr, f.countMapped(n))
	}
	return f.status(err)
}

func (f *filesystem) Forget(node, lookups uint64) { f.pool.Orphans.Forget(meta.Ino(node), lookups) }

func (f *filesystem) GetAttr(_ cancel, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	n, err := f.pool.Stat(inoOf(&in.InHeader))
	return f.attr(out, n, err)
}

func (f *filesystem) Statx(_ cancel, in *fuse.StatxIn, out *fuse.StatxOut) fuse.Status {
	n, err := f.pool.Stat(inoOf(&in.InHeader))
	if err != nil {
		return f.status(err)
	}
	out.AttrValid = uint64(cacheTime / time.Second)
	fillStatx(&out.Statx, f.countMapped(n))
	return fuse.OK
}

func fillStatx(out *fuse.Statx, n *meta.Inode) {
	var a fuse.Attr
	fillAttr(&a, n)
	at := func(t meta.Time) fuse.SxTime { return fuse.SxTime{Sec: uint64(t.Sec), Nsec: t.Nsec} }
	*out = fuse.Statx{
		Mask: unix.STATX_BASIC_STATS | unix.STATX_BTIME, Blksize: a.Blksize,
		Nlink: a.Nlink, Uid: a.Uid, Gid: a.Gid, Mode: uint16(a.Mode), Ino: a.Ino, Size: a.Size, Blocks: a.Blocks,
		Atime: at(n.Atime), Btime: at(n.Btime), Ctime: at(n.Ctime), Mtime: at(n.Mtime),
		RdevMajor: unix.Major(uint64(a.Rdev)), RdevMinor: unix.Minor(uint64(a.Rdev)),
	}
}

func (f *filesystem) SetAttr(_ cancel, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	ino := inoOf(&in.InHeader)
	given := func(flag uint32, value *uint32) *uint32 {
		if in.Valid&flag == 0 {
			return nil
		}
		return value
	}
	when := func(flag, nowFlag uint32, sec uint64, nsec uint32) *meta.Time {
		if in.Valid&nowFlag != 0 {
			return new(meta.TimeOf(time.Now()))
		} else if in.Valid&flag != 0 {
			return &meta.Time{Sec: int64(sec), Nsec: nsec}
		}
		return nil
	}
	change := pool.Change{
		Mode: given(fuse.FATTR_MODE, &in.Mode), UID: given(fuse.FATTR_UID, &in.Uid), GID: given(fuse.FATTR_GID, &in.Gid),
		Atime:     when(fuse.FATTR_ATIME, fuse.FATTR_ATIME_NOW, in.Atime, in.Atimensec),
		Mtime:     when(fuse.FATTR_MTIME, fuse.FATTR_MTIME_NOW, in.Mtime, in.Mtimensec),
		DropSetID: in.Valid&fuse.FATTR_KILL_SUIDGID != 0,
	}
	if in.Valid&fuse.FATTR_SIZE != 0 {
		change.Size = new(int64(in.Size))
		defer f.leave(ino, f.enter(ino, false), false)
	}
	if change.Mtime != nil {
		f.pinMtime(ino)
	}
	n, err := f.pool.SetAttr(ino, change)
	return f.attr(out, n, err)
}
