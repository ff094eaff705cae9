package fakedisk

import (
	"errors"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"syscall"

	"github.com/apprfs/apprfs/disks"
)

type backend struct {
	rack  *Rack
	path  string
	disk  *disk
	holds bool // has the lock
}

func (b *backend) do(op Op, name string, bytes int, act func(d *disk) error) error {
	b.awaitDrive()
	b.rack.mu.Lock()
	hook := b.rack.hook
	b.rack.mu.Unlock()
	if hook != nil {
		if err := hook(Call{Disk: b.path, Op: op, Name: name, Bytes: bytes}); err != nil {
			return err
		}
	}
	b.rack.mu.Lock()
	defer b.rack.mu.Unlock()
	if b.rack.disks[b.path] != b.disk {
		return syscall.EIO
	}
	return act(b.disk)
}

func (b *backend) withFile(op Op, name string, bytes int, act func(d *disk, f *file)) error {
	return b.do(op, name, bytes, func(d *disk) error {
		if d.files[name] == nil {
			return &fs.PathError{Op: string(op), Path: name, Err: fs.ErrNotExist}
		}
		act(d, d.files[name])
		return nil
	})
}

func (b *backend) Create(name string) (disks.Writer, error) {
	w := &writer{backend: b, name: name, file: &file{}}
	err := b.do(Create, name, 0, func(d *disk) error {
		if d.files[name] == nil && d.freeInodes() == 0 {
			return syscall.ENOSPC
		}
		if d.files[name] != nil && d.durable[name] == d.files[name] {
			d.durable[name] = w.file // truncation happens in place
		}
		d.files[name] = w.file
		return nil
	})
	if err != nil {
		return nil, err
	}
	return w, nil
}

func (b *backend) ReadAt(name string, p []byte, off int64) (n int, err error) {
	if err := b.meetSector(name, off, off+int64(len(p))); err != nil {
		return 0, err
	}
	err = b.withFile(Read, name, len(p), func(_ *disk, f *file) { n = copy(p, f.data[min(off, int64(len(f.data))):]) })
	return n, err
}

func (b *backend) List(dir string) ([]disks.Entry, error) {
	prefix := strings.TrimPrefix(dir+"/", "./")
	found := map[string]disks.Entry{}
	err := b.do(List, dir, 0, func(d *disk) error {
		for name, f := range d.files {
			if rest, ok := strings.CutPrefix(name, prefix); ok {
				child, _, nested := strings.Cut(rest, "/")
				found[child] = disks.Entry{Name: child, Size: int64(len(f.data)), Dir: nested}
			}
		}
		return nil
	})
	return slices.SortedFunc(maps.Values(found), func(a, b disks.Entry) int { return strings.Compare(a.Name, b.Name) }), err
}

func (b *backend) Rename(from, to string) error {
	return b.withFile(Rename, from, 0, func(d *disk, f *file) {
		delete(d.files, from)
		delete(d.durable, from)
		d.files[to], d.durable[to] = f, f
	})
}

func (b *backend) Remove(name string) error {
	return b.withFile(Remove, name, 0, func(d *disk, _ *file) { d.remove(name) })
}

func (b *backend) Sync(name string) error {
	return b.withFile(Sync, name, 0, func(d *disk, f *file) {
		if b.rack.SkipSync == nil || !b.rack.SkipSync(name) {
			f.synced, d.durable[name] = len(f.data), f
		}
	})
}

func (b *backend) Usage() (disks.Usage, error) {
	b.rack.mu.Lock()
	defer b.rack.mu.Unlock()
	return disks.Usage{Total: b.disk.capacity, Free: b.disk.free()}, nil
}

func (b *backend) Check() error {
	b.rack.mu.Lock()
	defer b.rack.mu.Unlock()
	if b.rack.disks[b.path] != b.disk {
		return errors.New(b.path + " was pulled")
	}
	return nil
}

func (b *backend) Lock() error {
	b.rack.mu.Lock()
	defer b.rack.mu.Unlock()
	if b.disk.locked && !b.holds {
		return disks.ErrLocked
	}
	b.disk.locked, b.holds = true, true
	return nil
}

func (b *backend) Place() disks.Place { return disks.Place{Device: b.path} }

func (b *backend) Close() error {
	b.rack.mu.Lock()
	defer b.rack.mu.Unlock()
	if b.holds {
		b.disk.locked, b.holds = false, false
	}
	return nil
}

type writer struct {
	backend *backend
	name    string
	file    *file
}

func (w *writer) Write(p []byte) error {
	return w.backend.do(Write, w.name, len(p), func(d *disk) error {
		room := int(d.free())
		w.file.data = append(w.file.data, p[:min(len(p), room)]...)
		if room < len(p) {
			return syscall.ENOSPC
		}
		return nil
	})
}

// Reserve claims what XFS and ext4 do, so that the pool syncs its shards in batches here too.
func (w *writer) Reserve(int64) bool { return true }

func (w *writer) Sync() error { return w.backend.Sync(w.name) }

func (w *writer) Close() error { return nil }
