package disks

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// Unfinished ends the name of a file that Replace is still writing.
const Unfinished = ".new"

type diskWriter struct {
	disk *Disk
	mu   sync.Mutex // held during a call, which may outlive its deadline
	file Writer     // nil once closed
	// unsent is the bytes that a remote disk keeps in memory until the next Sync.
	unsent int
	// stale is set when the disk fails. The file is then closed, and stays so even if the disk recovers.
	stale atomic.Bool
	// allocated is the file's Allocated as of the last call.
	allocated atomic.Int64
}

// Create is Backend.Create.
func (d *Disk) Create(name string) (Writer, error) { return d.create(name, "", false) }

func (d *Disk) create(name string, tier Tier, replace bool) (Writer, error) {
	d.slow.Load().forget(name)
	w := &diskWriter{disk: d}
	err := d.change(d.queue, func() (err error) {
		w.mu.Lock()
		defer w.mu.Unlock()
		if d.Remote() {
			w.file, err = d.store.create(name, tier, replace)
		} else {
			w.file, err = d.backend.Create(name)
		}
		return err
	})
	if err != nil {
		go w.release() //nolint:errcheck // closes the file if a call that timed out still makes it
		return nil, err
	}
	if err := d.track(w); err != nil {
		go w.release() //nolint:errcheck // nothing was written
		return nil, err
	}
	return w, nil
}

// track lets letGo find a writer, unless the disk has failed already.
func (d *Disk) track(w *diskWriter) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.fault != nil {
		return d.fault
	} else if d.writers == nil {
		d.writers = map[*diskWriter]struct{}{}
	}
	d.writers[w] = struct{}{}
	return nil
}

func (w *diskWriter) use(queue lane, op func() error) error {
	if w.stale.Load() {
		return cmp.Or(w.disk.Fault(), fmt.Errorf("%s failed while a file was being written", w.disk.Path))
	}
	return w.disk.change(queue, func() error {
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.file == nil {
			return ErrGone
		}
		err := op()
		w.allocated.Store(Allocated(w.file))
		return err
	})
}

func (w *diskWriter) Write(p []byte) error {
	began := time.Now()
	err := w.use(w.disk.queue, func() error { return w.file.Write(p) })
	if w.disk.Remote() {
		w.unsent += len(p)
	} else if err == nil {
		w.disk.noteTransfer(len(p), time.Since(began))
	}
	return err
}

func (w *diskWriter) Sync() error {
	defer w.disk.spaceChanged()
	began := time.Now()
	err := w.use(w.disk.syncs, func() error { return w.file.Sync() })
	if err == nil {
		w.disk.noteTransfer(w.unsent, time.Since(began))
	}
	w.unsent = 0
	return err
}

// WriteAndSync is Write and then Sync. On a local disk it hands both to one thread, which is a good part of what a
// small frame costs.
func WriteAndSync(w Writer, p []byte) error {
	if local, ok := w.(*diskWriter); ok && !local.disk.Remote() {
		return local.writeAndSync(p)
	} else if err := w.Write(p); err != nil {
		return err
	}
	return w.Sync()
}

func (w *diskWriter) writeAndSync(p []byte) error {
	left := w.allocated.Load() - int64(len(p))
	err := w.use(w.disk.syncs, func() error {
		began := time.Now()
		if err := w.file.Write(p); err != nil {
			return err
		}
		w.disk.noteTransfer(len(p), time.Since(began))
		return w.file.Sync()
	})
	// What lands on zeros that were written ahead leaves the disk's room as it was measured.
	if err != nil || w.allocated.Load() != left {
		w.disk.spaceChanged()
	}
	return err
}

func (w *diskWriter) Close() error {
	err := w.disk.run(w.release)
	if errors.Is(err, ErrGone) {
		go w.release() //nolint:errcheck // the descriptor must be closed whenever the disk lets go of it
	}
	return err
}

func (w *diskWriter) release() error {
	w.disk.mu.Lock()
	delete(w.disk.writers, w)
	w.disk.mu.Unlock()
	w.mu.Lock()
	defer w.mu.Unlock()
	file := w.file
	w.file = nil
	if file == nil {
		return nil
	}
	return file.Close()
}

// Write makes a durable file of what fill writes. If that fails, it removes the file.
func (d *Disk) Write(name string, fill func(Writer) error) error {
	return Tier("").Write(d, name, fill)
}

// Replace is Write for a name that may be in use: readers and a power cut see the old file or the whole new one.
func (d *Disk) Replace(name string, fill func(Writer) error) error {
	return Tier("").Replace(d, name, fill)
}

// Tier names the kind of data in a file, for which a remote disk may have a storage class.
type Tier string

// Write is Disk.Write for a file of the tier.
func (t Tier) Write(d *Disk, name string, fill func(Writer) error) error {
	return t.write(d, name, false, fill)
}

func (t Tier) write(d *Disk, name string, replace bool, fill func(Writer) error) error {
	w, err := d.create(name, t, replace)
	if err != nil {
		return err
	}
	if err = fill(w); err == nil {
		err = w.Sync()
	}
	if closed := w.Close(); err == nil {
		err = closed
	}
	if err != nil && !replace {
		_ = d.Remove(name) // a sweep finds it otherwise
	}
	return err
}

// Replace is Disk.Replace for a file of the tier.
func (t Tier) Replace(d *Disk, name string, fill func(Writer) error) error {
	if d.Remote() {
		return t.write(d, name, true, fill)
	} else if err := t.Write(d, name+Unfinished, fill); err != nil {
		return err
	}
	defer d.slow.Load().forget(name)
	return d.rename(name+Unfinished, name)
}

// rename does not make a directory's renames wait behind its syncs, so that any number of them can share one.
func (d *Disk) rename(from, to string) error {
	local, ok := d.backend.(*dir)
	if !ok {
		return d.change(d.syncs, func() error { return d.backend.Rename(from, to) })
	}
	var sync func() error
	err := d.change(d.queue, func() (err error) {
		sync, err = local.beginRename(from, to)
		return err
	})
	if err != nil {
		return err
	}
	return d.change(d.syncs, sync)
}
