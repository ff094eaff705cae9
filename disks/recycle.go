package disks

import (
	"errors"
	"io/fs"
	"math"

	"golang.org/x/sys/unix"
)

// A recycler is a Backend that can make a new file out of the blocks and the inode of an old one.
type recycler interface {
	// recycle returns errors.ErrUnsupported if writing over the old blocks would need new ones.
	recycle(old, name string) (Writer, error)
}

// Recycle is Remove of old and then Create of name. Where it can, it hands the old file's room straight to the new
// one, so that no other program can take it in between. It then reports reused, and the file keeps its old bytes
// beyond those that are written.
func (d *Disk) Recycle(old, name string) (file Writer, reused bool, err error) {
	defer d.spaceChanged()
	if backend, can := d.backend.(recycler); can {
		w := &diskWriter{disk: d}
		err := d.change(d.queue, func() (err error) {
			w.mu.Lock()
			defer w.mu.Unlock()
			w.file, err = backend.recycle(old, name)
			if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOSPC) {
				return nil
			}
			return err
		})
		if err != nil {
			go w.release() //nolint:errcheck // closes the file if a call that timed out still makes it
			return nil, false, err
		} else if w.file != nil {
			return w, true, nil
		}
	}
	if err := d.Remove(old); err != nil {
		return nil, false, err
	}
	file, err = d.Create(name)
	return file, false, err
}

func (d *dir) recycle(old, name string) (Writer, error) {
	st, err := d.statfs()
	if err != nil {
		return nil, err
	}
	if !writesInPlace(&st) {
		return nil, errors.ErrUnsupported
	}
	if err := d.at("rename", old, func(top int) error { return unix.Renameat(top, old, top, name) }); err != nil {
		return nil, err
	}
	fd, err := d.open(name, unix.O_WRONLY)
	if err != nil {
		return nil, err
	}
	return &dirWriter{dir: d, name: name, fd: fd}, nil
}

func (d *dir) statfs() (st unix.Statfs_t, err error) {
	err = d.at("statfs", ".", func(top int) error { return unix.Fstatfs(top, &st) })
	return st, err
}

// An inodeCounter is a Backend that can run out of files while it still has bytes.
type inodeCounter interface {
	FreeInodes() (int64, error)
}

func (d *dir) FreeInodes() (int64, error) {
	st, err := d.statfs()
	if st.Files == 0 { // the filesystem makes inodes as it needs them
		return math.MaxInt64, err
	}
	return int64(min(st.Ffree, math.MaxInt64)), err
}

// FreeInodes returns how many more files the disk's filesystem can hold, measured with Usage. It is math.MaxInt64
// if there is no such limit.
func (d *Disk) FreeInodes() int64 {
	d.Usage()
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.gauge.countsInodes {
		return math.MaxInt64
	}
	return d.gauge.freeInodes
}
