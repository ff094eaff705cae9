package disks

import "golang.org/x/sys/unix"

// A reserver is a Writer that can allocate its file before it is written.
type reserver interface {
	Reserve(size int64) bool
}

// Reserve allocates an empty file to which exactly size bytes will be written, so that it lies in one piece even if
// others grow beside it. It reports whether it could; if so, Sync will not fail for lack of room.
func Reserve(w Writer, size int64) bool {
	r, can := w.(reserver)
	return can && r.Reserve(size)
}

func (w *diskWriter) Reserve(size int64) bool {
	defer w.disk.spaceChanged()
	reserved := false
	err := w.use(w.disk.queue, func() error {
		reserved = Reserve(w.file, size)
		return nil
	})
	return err == nil && reserved
}

// Reserve leaves it to the writes that follow to report what is wrong with the disk.
func (w *dirWriter) Reserve(size int64) bool {
	var st unix.Statfs_t
	if unix.Fstatfs(w.fd, &st) != nil {
		return false
	}
	switch uint32(st.Type) {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC:
		w.reserved = w.number > 0 && restart(func() error { return unix.Fallocate(w.fd, 0, 0, size) }) == nil
	}
	return w.reserved // others copy on write, or leave it to a server, and may find out only at the sync
}

// An allocator is a Writer whose file may have blocks beyond what has been written.
type allocator interface {
	Allocated() int64
}

// Allocated returns how many more bytes can be written to a file without taking any more room. It does no I/O.
func Allocated(w Writer) int64 {
	if a, can := w.(allocator); can {
		return a.Allocated()
	}
	return 0
}

func (w *diskWriter) Allocated() int64 { return w.allocated.Load() }

func (w *dirWriter) Allocated() int64 {
	if !w.inPlace {
		return 0
	}
	return max(0, w.padded-w.off)
}

// writesInPlace reports whether a filesystem needs no new blocks to write over old ones. btrfs and ZFS do.
func writesInPlace(st *unix.Statfs_t) bool {
	switch uint32(st.Type) {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.TMPFS_MAGIC:
		return true
	}
	return false
}
