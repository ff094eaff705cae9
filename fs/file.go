package fs

import (
	"slices"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

func (f *filesystem) Create(_ cancel, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	n, err := f.pool.Make(inoOf(&in.InHeader), name, node(&in.InHeader, in.Mode|syscall.S_IFREG, in.Umask))
	if err == nil {
		f.open(n.Ino, f.enter(n.Ino, false), in.Flags, true, &out.OpenOut)
	}
	return f.entry(&out.EntryOut, n, err)
}

func (f *filesystem) Tmpfile(_ cancel, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	n, err := f.pool.MakeNameless(inoOf(&in.InHeader), node(&in.InHeader, in.Mode|syscall.S_IFREG, in.Umask))
	if err == nil {
		f.open(n.Ino, f.enter(n.Ino, false), in.Flags, true, &out.OpenOut)
		fillEntry(&out.EntryOut, n)
	}
	return f.status(err)
}

func (f *filesystem) Open(_ cancel, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	ino := inoOf(&in.InHeader)
	u := f.enter(ino, !writes(in.Flags) && in.Flags&(syscall.O_TRUNC|syscall.O_DIRECT) == 0)
	var err error
	if in.Flags&syscall.O_TRUNC != 0 {
		// go-fuse calls the protocol's open_flags Mode.
		dropSetID := in.Mode&fuse.OPEN_KILL_SUIDGID != 0
		_, err = f.pool.SetAttr(ino, pool.Change{Size: new(int64(0)), DropSetID: dropSetID})
		if dropSetID {
			f.dropAttrs(ino)
		}
	} else if writes(in.Flags) {
		err = f.pool.Playback.CheckWritable(ino)
	}
	if err == nil {
		f.open(ino, u, in.Flags, false, out)
	} else {
		f.leave(ino, u, false)
	}
	return f.status(err)
}

// dropAttrs makes the kernel ask for the mode again; it would go on honouring a set-user-ID bit otherwise.
func (f *filesystem) dropAttrs(ino meta.Ino) { f.server.InodeNotify(uint64(ino), -1, 0) }

func (f *filesystem) Read(_ cancel, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	ino, off := inoOf(&in.InHeader), int64(in.Offset)
	buf = buf[:min(len(buf), int(in.Size))]
	scattered := false
	if h := f.handle(in.Fh); h != nil {
		h.use.At(off)
		f.cachingHoles(ino, &h.users.mappings)
		scattered = f.pool.Files.ReadAhead(&h.stream, ino, off, len(buf))
	}
	r := &lent{}
	if err := f.pool.Serve(&r.Loan, content.Request{Ino: ino, Off: off, Buf: buf, Scattered: scattered}); err != nil {
		return nil, f.status(err) // go-fuse takes any result for success, and the kernel that for the file's end
	}
	if len(r.Parts) == 0 {
		return fuse.ReadResultData(nil), fuse.OK
	}
	return r, fuse.OK
}

// lent is a fuse.ReadResult that go-fuse writes from its Slices, before it calls Done.
type lent struct{ stripe.Loan }

func (r *lent) Slices() ([][]byte, fuse.Status) { return r.Parts, fuse.OK }

func (r *lent) Bytes([]byte) ([]byte, fuse.Status) { return slices.Concat(r.Parts...), fuse.OK }

func (r *lent) Size() (n int) {
	for _, part := range r.Parts {
		n += len(part)
	}
	return n
}

func (r *lent) Done() { r.Return() }

func (f *filesystem) Write(_ cancel, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	ino := inoOf(&in.InHeader)
	if h := f.handle(in.Fh); h != nil {
		h.use.At(int64(in.Offset))
		if h.direct {
			defer f.dropWritten(ino, h.users, in)
		}
	}
	var flags pool.WriteFlags
	if f.late(ino, in.WriteFlags&fuse.WRITE_CACHE != 0) {
		flags |= pool.KeepMtime
	}
	if in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
		if n, err := f.pool.Stat(ino); err == nil && n.Mode&(syscall.S_ISUID|syscall.S_ISGID) != 0 {
			flags |= pool.DropSetID
			defer f.dropAttrs(ino)
		}
	}
	n, err := f.pool.WriteAt(ino, data, int64(in.Offset), flags)
	// Write-back of a mapping takes a short write for a whole one.
	if n > 0 && in.WriteFlags&fuse.WRITE_CACHE == 0 {
		err = nil
	}
	return uint32(n), f.status(err)
}

// dropWritten follows a write around the kernel's cache. The kernel drops the pages before it sends such a write, but
// another user may have read them again since.
func (f *filesystem) dropWritten(ino meta.Ino, u *users, in *fuse.WriteIn) {
	if !u.shared.Load() || in.WriteFlags&fuse.WRITE_CACHE != 0 {
		return
	}
	off, size, dropped := int64(in.Offset), int64(in.Size), make(chan struct{})
	go func() {
		defer close(dropped)
		f.server.InodeNotify(uint64(ino), off, size)
	}()
	// It waits for reads of those pages, and they may be queued behind this very write.
	select {
	case <-dropped:
	case <-time.After(time.Second):
	}
}

func (f *filesystem) Fallocate(_ cancel, in *fuse.FallocateIn) fuse.Status {
	ino, off, length := inoOf(&in.InHeader), int64(in.Offset), int64(in.Length)
	if refused := f.dropSetID(ino, in.Caller); !refused.Ok() {
		return refused
	}
	grow := in.Mode&unix.FALLOC_FL_KEEP_SIZE == 0
	switch in.Mode &^ unix.FALLOC_FL_KEEP_SIZE {
	case 0:
		return f.status(f.pool.Allocate(ino, off, length, grow))
	case unix.FALLOC_FL_PUNCH_HOLE, unix.FALLOC_FL_ZERO_RANGE:
		if (off|length)%pageSize != 0 {
			f.cachingHoles(ino, f.mappingsOf(ino)) // the kernel keeps the pages at the ends
		}
		return f.status(f.pool.Zero(ino, off, length, grow))
	}
	return fuse.ENOTSUP
}

func (f *filesystem) CopyFileRange(_ cancel, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	// Some callers take a short copy for a failure, so go on as far as the reply can count.
	src, dst, length := inoOf(&in.InHeader), meta.Ino(in.NodeIdOut), int64(min(in.Len, 1<<32-4096))
	if refused := f.dropSetID(dst, in.Caller); !refused.Ok() {
		return 0, refused
	}
	var done int64
	for done < length {
		n, err := f.pool.Clone(src, int64(in.OffIn)+done, dst, int64(in.OffOut)+done, length-done)
		done += n
		if err != nil && done == 0 {
			return 0, f.status(err)
		} else if err != nil || n == 0 {
			break
		}
	}
	return uint32(done), fuse.OK
}
