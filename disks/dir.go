package disks

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ErrLocked means that another process is using the disk.
var ErrLocked = errors.New("in use by another apprfs process")

// directMin is the smallest transfer that bypasses the page cache.
const directMin = 64 << 10

// dir is a Backend on a directory. Every name is resolved from a held descriptor, so that when the disk's
// filesystem is unmounted nothing can land on the bare mount point.
type dir struct {
	path     string
	top      topDir
	place    Place
	ext4     bool
	buffered atomic.Bool // the filesystem refused O_DIRECT
	labelled atomic.Bool // a label has been seen, so its absence means the disk was wiped
	mkdir    sync.Mutex  // held until a new directory is durable
	durable  map[string]bool
	names    nameSyncs
	// Tests replace these.
	pread, pwrite func(fd int, p []byte, off int64) (int, error)
}

// OpenDir is the Opener for directories.
func OpenDir(name string, create bool) (Backend, error) {
	if create {
		if err := makeDirs(name); err != nil {
			return nil, err
		}
	}
	d := &dir{path: name, durable: map[string]bool{".": true}, pread: unix.Pread, pwrite: unix.Pwrite}
	err := d.top.open(name)
	if err != nil {
		return nil, err
	}
	if d.place, err = PlaceOf(name); err != nil {
		return nil, errors.Join(err, d.top.close())
	}
	d.ext4 = d.mayBeExt4()
	return d, nil
}

// mayBeExt4 errs towards yes, since checkShutdown does no harm elsewhere.
func (d *dir) mayBeExt4() bool {
	st, err := d.statfs()
	return err != nil || st.Type == unix.EXT4_SUPER_MAGIC
}

// makeDirs is os.MkdirAll, made durable.
func makeDirs(name string) error {
	if _, err := os.Stat(name); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := makeDirs(filepath.Dir(name)); err != nil {
		return err
	}
	if err := os.Mkdir(name, 0o755); err != nil {
		return err
	}
	parent, err := os.Open(filepath.Dir(name))
	if err != nil {
		return err
	}
	return errors.Join(parent.Sync(), parent.Close())
}

// at runs one system call on the top directory, which stays open meanwhile.
func (d *dir) at(op, name string, call func(top int) error) error {
	return d.explain(op, name, d.top.use(func(fd int) error { return restart(func() error { return call(fd) }) }))
}

func (d *dir) explain(op, name string, err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, unix.EDQUOT) {
		err = fmt.Errorf("%w (%w)", unix.ENOSPC, err)
	}
	return &fs.PathError{Op: op, Path: filepath.Join(d.path, name), Err: err}
}

func restart(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func (d *dir) open(name string, flags int) (fd int, err error) {
	err = d.at("open", name, func(top int) (err error) {
		fd, err = unix.Openat(top, name, flags|unix.O_CLOEXEC|unix.O_NOFOLLOW, 0o600)
		return err
	})
	return fd, err
}

func (d *dir) direct(p []byte, off int64) bool {
	address := uintptr(unsafe.Pointer(unsafe.SliceData(p)))
	return len(p) >= directMin && (address|uintptr(len(p))|uintptr(off))%Alignment == 0 && !d.buffered.Load()
}

// refusesDirect reports whether err is how a filesystem declines direct I/O, at all or at this alignment.
func refusesDirect(err error) bool {
	return errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EOPNOTSUPP)
}

func (d *dir) ReadAt(name string, p []byte, off int64) (int, error) {
	if d.direct(p, off) {
		n, err := d.read(name, unix.O_DIRECT, p, off)
		if !refusesDirect(err) {
			return n, err
		}
		d.buffered.Store(true)
	}
	return d.read(name, 0, p, off)
}

func (d *dir) read(name string, flags int, p []byte, off int64) (done int, err error) {
	fd, err := d.open(name, flags)
	if err != nil {
		return 0, err
	}
	defer unix.Close(fd) //nolint:errcheck // nothing was written
	for done < len(p) {
		n, err := d.pread(fd, p[done:], off+int64(done))
		if errors.Is(err, unix.EINTR) {
			continue
		}
		if err != nil {
			return done, d.explain("read", name, err)
		}
		done += n
		if n == 0 || flags&unix.O_DIRECT != 0 && n%Alignment != 0 {
			break
		}
	}
	return done, nil
}

func (d *dir) Create(name string) (Writer, error) {
	const flags = unix.O_WRONLY | unix.O_CREAT | unix.O_TRUNC
	if err := d.ensure(path.Dir(name), false); err != nil {
		return nil, err
	}
	fd, err := d.open(name, flags)
	if errors.Is(err, fs.ErrNotExist) && d.Check() == nil {
		if err = d.ensure(path.Dir(name), true); err == nil {
			fd, err = d.open(name, flags)
		}
	}
	if err != nil {
		return nil, err
	}
	return &dirWriter{dir: d, name: name, fd: fd, number: d.names.created.Add(1)}, nil
}

// ensure makes a directory and its parents durable, once each unless told again.
func (d *dir) ensure(name string, again bool) error {
	d.mkdir.Lock()
	defer d.mkdir.Unlock()
	sub := "."
	for part := range strings.SplitSeq(name, "/") {
		sub = path.Join(sub, part)
		if d.durable[sub] && !again {
			continue
		}
		err := d.at("mkdir", sub, func(top int) error { return unix.Mkdirat(top, sub, 0o700) })
		if err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
		if err := d.fsync(path.Dir(sub)); err != nil {
			return err
		}
		d.durable[sub] = true
	}
	return nil
}

func (d *dir) fsync(name string) error {
	fd, err := d.open(name, unix.O_RDONLY)
	if err != nil {
		return err
	}
	return d.explain("fsync", name, errors.Join(restart(func() error { return unix.Fsync(fd) }), unix.Close(fd)))
}

func (d *dir) Sync(name string) error {
	if err := d.fsync(name); err != nil {
		return err
	}
	return d.fsync(path.Dir(name))
}

func (d *dir) List(name string) ([]Entry, error) {
	fd, err := d.open(name, unix.O_DIRECTORY)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	f := os.NewFile(uintptr(fd), filepath.Join(d.path, name))
	defer f.Close() //nolint:errcheck // nothing was written
	names, err := f.Readdirnames(0)
	if err != nil {
		return nil, err
	}
	slices.Sort(names)
	entries := make([]Entry, 0, len(names))
	for _, child := range names {
		var st unix.Stat_t
		err := restart(func() error { return unix.Fstatat(fd, child, &st, unix.AT_SYMLINK_NOFOLLOW) })
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, d.explain("stat", path.Join(name, child), err)
		}
		entries = append(entries, Entry{Name: child, Size: st.Size, Dir: st.Mode&unix.S_IFMT == unix.S_IFDIR})
	}
	return entries, nil
}

func (d *dir) Rename(from, to string) error {
	sync, err := d.beginRename(from, to)
	if err != nil {
		return err
	}
	return sync()
}

// beginRename renames a file, and returns what makes that durable.
func (d *dir) beginRename(from, to string) (sync func() error, err error) {
	if err := d.at("rename", from, func(top int) error { return unix.Renameat(top, from, top, to) }); err != nil {
		return nil, err
	}
	number := d.names.created.Add(1)
	return func() error { return d.names.sync(path.Dir(to), number, d.fsync) }, nil
}

func (d *dir) Remove(name string) error {
	return d.at("remove", name, func(top int) error {
		err := unix.Unlinkat(top, name, 0)
		if errors.Is(err, unix.EISDIR) {
			return unix.Unlinkat(top, name, unix.AT_REMOVEDIR)
		}
		return err
	})
}

func (d *dir) Usage() (Usage, error) {
	st, err := d.statfs()
	return Usage{Total: int64(st.Blocks) * st.Frsize, Free: int64(st.Bavail) * st.Frsize}, err
}

func (d *dir) Check() error {
	var held, named, label unix.Stat_t
	if err := d.at("stat", ".", func(top int) error { return unix.Fstat(top, &held) }); err != nil {
		return err
	}
	if err := restart(func() error { return unix.Stat(d.path, &named) }); err != nil {
		return d.explain("stat", ".", err)
	}
	if held.Dev != named.Dev || held.Ino != named.Ino {
		return fmt.Errorf("%s is no longer the directory that was opened: it was unmounted or replaced", d.path)
	}
	var err error
	for _, name := range labelNames {
		if err = d.at("stat", name, func(top int) error { return unix.Fstatat(top, name, &label, 0) }); err == nil {
			d.labelled.Store(true)
			return d.checkShutdown()
		}
	}
	if errors.Is(err, fs.ErrNotExist) && !d.labelled.Load() {
		return nil
	}
	return err
}

// checkShutdown fails on an ext4 that has shut down, as it does when its device drops off. It then still answers
// stat, but not a request for an extended attribute.
func (d *dir) checkShutdown() error {
	if !d.ext4 {
		return nil
	}
	return d.at("check", ".", func(top int) error {
		if _, err := unix.Fgetxattr(top, "user.apprfs.none", nil); errors.Is(err, unix.EIO) {
			return err
		}
		return nil
	})
}

func (d *dir) Lock() error {
	if err := d.top.hold(); err != nil {
		return d.explain("open", ".", err)
	}
	err := d.at("lock", ".", func(top int) error { return unix.Flock(top, unix.LOCK_EX|unix.LOCK_NB) })
	switch {
	case errors.Is(err, unix.EWOULDBLOCK):
		return fmt.Errorf("%s is %w", d.path, ErrLocked)
	case errors.Is(err, unix.EBADF):
		// NFS grants exclusive locks only to writers, which a directory cannot have.
		return d.Check()
	case err != nil:
		return err
	}
	return d.Check()
}

func (d *dir) Place() Place { return d.place }

func (d *dir) Close() error { return d.top.close() }
