package importer

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"strconv"

	"golang.org/x/sys/unix"
)

// Every file is reached from an open directory, one name at a time and never through a symbolic link. So a tree may be
// of any depth, and nobody who can write to it can lead the import elsewhere.

const noFD = -1

func closeFD(fd int) {
	if fd != noFD {
		_ = unix.Close(fd) // a pool reports write errors from write and fsync, never from close
	}
}

// again repeats a call that a signal has interrupted, as FUSE and network filesystems allow.
func again[T any](call func() (T, error)) (T, error) {
	for {
		if value, err := call(); !errors.Is(err, unix.EINTR) {
			return value, err
		}
	}
}

// openQuietly leaves the access time alone, if the caller may.
func openQuietly(dir int, base string, flags int) (int, error) {
	open := func(flags int) (int, error) {
		return again(func() (int, error) { return unix.Openat(dir, base, flags|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0) })
	}
	fd, err := open(flags | unix.O_NOATIME)
	if errors.Is(err, unix.EPERM) {
		fd, err = open(flags)
	}
	if err != nil {
		return noFD, err
	}
	return fd, nil
}

func openDir(dir int, base string) (int, error) {
	return openQuietly(dir, base, unix.O_RDONLY|unix.O_DIRECTORY)
}

func lstat(dir int, base string) (*unix.Stat_t, error) {
	if dir == noFD {
		return nil, unix.ENOENT
	}
	return again(func() (*unix.Stat_t, error) {
		st := new(unix.Stat_t)
		return st, unix.Fstatat(dir, base, st, unix.AT_SYMLINK_NOFOLLOW)
	})
}

func typeOf(st *unix.Stat_t) uint32  { return st.Mode & unix.S_IFMT }
func isDir(st *unix.Stat_t) bool     { return typeOf(st) == unix.S_IFDIR }
func isRegular(st *unix.Stat_t) bool { return typeOf(st) == unix.S_IFREG }

// allocated is the room that a file takes, and dataSize about how much of it is not holes.
func allocated(st *unix.Stat_t) int64 { return st.Blocks * 512 }

func dataSize(st *unix.Stat_t) int64 {
	if !isRegular(st) {
		return 0
	}
	return min(st.Size, allocated(st))
}

// unchanged reports whether two looks at a name found the same file in the same state.
func unchanged(a, b *unix.Stat_t) bool { return sameVersion(a, b) && a.Ctim == b.Ctim }

// sameVersion is unchanged for a file that has gained or lost names meanwhile.
func sameVersion(a, b *unix.Stat_t) bool {
	return idOf(a) == idOf(b) && a.Size == b.Size && a.Mtim == b.Mtim && a.Mode == b.Mode && a.Uid == b.Uid && a.Gid == b.Gid
}

// file is an open file of any type. Only a regular one, or a directory, can be read.
type file struct {
	fd int
	st *unix.Stat_t
}

// openFile opens what lstat has found, and fails with errChanged if that is no longer there.
func openFile(dir int, base string, seen *unix.Stat_t) (file, error) {
	flags := unix.O_PATH // which starts no device, and waits for no FIFO
	if isRegular(seen) {
		flags = unix.O_RDONLY | unix.O_NONBLOCK
	}
	fd, err := openQuietly(dir, base, flags)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return file{}, errBeingWritten // it is under another program's lease
	} else if err != nil {
		return file{}, err
	}
	f := file{fd: fd}
	if f.st, err = f.stat(); err == nil && (idOf(f.st) != idOf(seen) || typeOf(f.st) != typeOf(seen)) {
		err = errChanged
	}
	if err != nil {
		f.close()
	}
	return f, err
}

func (f file) close() { closeFD(f.fd) }

func (f file) stat() (*unix.Stat_t, error) {
	st := new(unix.Stat_t)
	return st, unix.Fstat(f.fd, st)
}

// procPath names the file for the calls that take no descriptor of the kind O_PATH.
func (f file) procPath() string { return "/proc/self/fd/" + strconv.Itoa(f.fd) }

func (f file) linkTarget() (string, error) {
	buf := make([]byte, unix.PathMax)
	n, err := unix.Readlinkat(f.fd, "", buf)
	return string(buf[:max(0, n)]), err
}

// excludeWriters fails if another program has the file open for writing, or mapped so. Until the file is closed, one
// that tries to open it waits. A filesystem without leases is taken to have no writers.
func (f file) excludeWriters() error {
	if !isRegular(f.st) {
		return nil
	}
	_, err := unix.FcntlInt(uintptr(f.fd), unix.F_SETLEASE, unix.F_RDLCK)
	if errors.Is(err, unix.EAGAIN) && !f.isRemote() {
		return errBeingWritten
	}
	return nil
}

// isRemote reports whether leases are the server's to give, which refuses them for other reasons too.
func (f file) isRemote() bool {
	var fs unix.Statfs_t
	if unix.Fstatfs(f.fd, &fs) != nil {
		return false
	}
	kind := uint32(fs.Type)
	return kind == unix.NFS_SUPER_MAGIC || kind == unix.CIFS_SUPER_MAGIC || kind == unix.SMB2_SUPER_MAGIC
}

// checkNoWriters is excludeWriters that keeps nobody waiting.
func (f file) checkNoWriters() error {
	err := f.excludeWriters()
	if err == nil && isRegular(f.st) {
		_, _ = unix.FcntlInt(uintptr(f.fd), unix.F_SETLEASE, unix.F_UNLCK) // there may have been no lease
	}
	return err
}

// eachPiece passes on all of a regular file that is not a hole, in order and through buf.
func (f file) eachPiece(ctx context.Context, buf []byte, fn func(off int64, data []byte) error) error {
	for off := int64(0); off < f.st.Size; {
		start, end := f.nextData(off)
		for off = start; off < end; {
			n, err := again(func() (int, error) { return unix.Pread(f.fd, buf[:min(int64(len(buf)), end-off)], off) })
			if err != nil {
				return err
			} else if n == 0 {
				return errChanged
			} else if err := cmp.Or(ctx.Err(), fn(off, buf[:n])); err != nil {
				return err
			}
			off += int64(n)
		}
	}
	return nil
}

// nextData returns the first range from an offset on that may hold data. It is empty at the end of the file.
func (f file) nextData(off int64) (start, end int64) {
	const smallestHole = 4096
	size := f.st.Size
	if size < smallestHole {
		return off, size
	}
	start, err := unix.Seek(f.fd, off, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		return size, size
	} else if err != nil || start < off {
		return off, size
	}
	if end, err = unix.Seek(f.fd, start, unix.SEEK_HOLE); err != nil || end <= start {
		end = size
	}
	return min(start, size), min(end, size)
}

// eachEntry passes on the names in an open directory, without holding them all in memory. mayBeDir is false for those
// that are known to be something else.
func eachEntry(dir int, fn func(base string, mayBeDir bool) error) error {
	fd, err := openDir(dir, ".")
	if err != nil {
		return err
	}
	defer closeFD(fd)
	// A record is an inode number (8 bytes), an offset (8), its own length (2), a type (1) and a name that ends with NUL.
	const lengthAt, typeAt, nameAt = 16, 18, 19
	buf := make([]byte, 16<<10)
	for {
		n, err := again(func() (int, error) { return unix.Getdents(fd, buf) })
		if err != nil || n == 0 {
			return err
		}
		for rest := buf[:n]; len(rest) > 0; {
			record := rest[:binary.NativeEndian.Uint16(rest[lengthAt:])]
			rest = rest[len(record):]
			base := unix.ByteSliceToString(record[nameAt:])
			if base == "." || base == ".." {
				continue
			} else if err := fn(base, record[typeAt] == unix.DT_DIR || record[typeAt] == unix.DT_UNKNOWN); err != nil {
				return err
			}
		}
	}
}

var errNotEmpty = errors.New("the directory is not empty")

func isEmpty(dir int) bool {
	return eachEntry(dir, func(string, bool) error { return errNotEmpty }) == nil
}
