package disks

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	// DefaultDeadline leaves room for a sleeping disk to spin up, and matches the kernel's own SCSI time-out.
	DefaultDeadline = 30 * time.Second
	// Patience is how long a read waits for one disk before it is raced against reconstruction.
	Patience = 500 * time.Millisecond
	// queueDepth bounds the calls under way on one disk, and so the threads that a hung one can hold.
	queueDepth = 8
	// syncDepth does so for syncs, which queue apart: those that wait together cost a filesystem one commit.
	syncDepth = 32
)

// ErrGone means that a disk has vanished or stopped answering.
var ErrGone = errors.New("disk is gone")

// Disk is a Backend with a queue, a deadline and a record of its health. After a call fails, the Backend may
// still be using the buffer that was passed, so the caller must not reuse it.
type Disk struct {
	// ID is set by the opener, from the label, before the Disk is shared.
	ID   ID
	Path string

	backend      Backend
	store        *s3 // the backend, if it is remote
	deadline     time.Duration
	queue, syncs lane
	gone         chan struct{}
	slow         atomic.Pointer[slowSpots]

	mu       sync.Mutex
	fault    error // why it takes no writes
	domain   string
	errors   int
	started  []time.Time              // of the calls under way
	overdue  int                      // reads that are still under way, but no longer waited for
	probing  chan struct{}            // of the probe that is under way, if one is
	writers  map[*diskWriter]struct{} // those that are open
	onChange func()
	gauge    gauge
}

// lane holds a token for each call that is under way.
type lane chan struct{}

// newDisk takes over b.
func newDisk(path string, b Backend, deadline time.Duration) *Disk {
	d := &Disk{
		Path: path, deadline: deadline, onChange: func() {},
		queue: make(lane, queueDepth), syncs: make(lane, syncDepth), gone: make(chan struct{}),
	}
	d.slow.Store(&slowSpots{})
	d.attach(b)
	return d
}

// Open opens the disk at path, giving up at the deadline.
func Open(open Opener, path string, create bool, deadline time.Duration) (*Disk, error) {
	d := newDisk(path, nil, deadline)
	b, err := call(d, d.queue, func() (Backend, error) { return open(path, create) })
	if err != nil {
		return nil, err
	}
	d.attach(b)
	return d, nil
}

// call runs op in its own goroutine, because a system call on a hung disk cannot be interrupted.
func call[T any](d *Disk, queue lane, op func() (T, error)) (value T, err error) {
	if !d.Readable() {
		return value, d.Fault()
	}
	select {
	case queue <- struct{}{}:
	case <-d.gone:
		return value, d.Fault()
	}
	type result struct {
		value T
		err   error
	}
	done, began := make(chan result, 1), time.Now()
	d.mu.Lock()
	d.started = append(d.started, began)
	d.mu.Unlock()
	go func() {
		value, err := op()
		d.mu.Lock()
		i := slices.Index(d.started, began)
		d.started = slices.Delete(d.started, i, i+1)
		d.mu.Unlock()
		<-queue
		done <- result{value, err}
	}()
	timer := time.NewTimer(d.deadline)
	defer timer.Stop()
	select {
	case r := <-done:
		return r.value, r.err
	case <-timer.C:
		d.lose(fmt.Errorf("%s did not answer in %v", d.Path, d.deadline))
	case <-d.gone:
	}
	return value, d.Fault()
}

func (d *Disk) run(op func() error) error { return d.runIn(d.queue, op) }

func (d *Disk) runIn(queue lane, op func() error) error {
	_, err := call(d, queue, func() (struct{}, error) { return struct{}{}, op() })
	return err
}

// change runs an operation that writes, and stops writing to a disk that fails one.
func (d *Disk) change(queue lane, op func() error) error {
	if err := d.Fault(); err != nil {
		return err
	}
	err := d.runIn(queue, op)
	if err != nil && !errors.Is(err, syscall.ENOSPC) && d.Check() == nil {
		d.Fail(err)
	}
	return err
}

// Check looks, without waking the disk, whether it is still in place, and marks it as gone if not.
func (d *Disk) Check() error {
	err := d.run(d.backend.Check)
	if err != nil {
		d.lose(err)
	}
	return err
}

// ReadAt is Backend.ReadAt. A read that runs past the deadline while the disk answers others, as on a bad sector,
// fails with os.ErrDeadlineExceeded and leaves the disk in use.
func (d *Disk) ReadAt(name string, p []byte, off int64) (int, error) {
	var n int
	var err error
	began := time.Now()
	if d.Remote() {
		n, err = call(d, d.queue, func() (int, error) { return d.backend.ReadAt(name, p, off) })
	} else {
		n, err = d.readLocal(name, p, off)
	}
	if err == nil {
		d.noteTransfer(n, time.Since(began))
	} else if gone := d.Check(); gone != nil {
		return 0, d.Fault()
	}
	return n, err
}

// List is Backend.List.
func (d *Disk) List(dir string) ([]Entry, error) {
	entries, err := call(d, d.queue, func() ([]Entry, error) { return d.backend.List(dir) })
	if err != nil && d.Remote() && d.Check() != nil {
		return nil, d.Fault()
	}
	return entries, err
}

// Remove is Backend.Remove, except that a missing file is no error.
func (d *Disk) Remove(name string) error {
	defer d.spaceChanged()
	return d.change(d.queue, func() error {
		if err := d.backend.Remove(name); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	})
}

// Sync is Backend.Sync.
func (d *Disk) Sync(name string) error {
	return d.change(d.syncs, func() error { return d.backend.Sync(name) })
}

// Place is Backend.Place.
func (d *Disk) Place() Place { return d.backend.Place() }

// SetDomain names the disk's failure domain; "" gives it back its own.
func (d *Disk) SetDomain(name string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.domain = name
}

// Domain is equal for disks that fail together: by default, those of one drive or endpoint.
func (d *Disk) Domain() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	place := d.Place()
	return cmp.Or(d.domain, place.Domain, place.Device)
}

// Close releases the disk. Calls under way fail with ErrGone.
func (d *Disk) Close() {
	d.OnChange(func() {})
	d.lose(errors.New(d.Path + " was closed"))
	if d.Remote() {
		_ = d.store.Close() // the process may end next, and without this the next writer waits for the lease
	}
}
