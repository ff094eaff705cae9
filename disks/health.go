package disks

import (
	"errors"
	"fmt"
	"syscall"
	"time"
)

// maxErrors is the count of bad reads at which a disk is no longer trusted with new data.
const maxErrors = 1000

// OnChange names a function, which must not block, to call when the disk fails or goes.
func (d *Disk) OnChange(f func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.onChange = f
}

// Readable reports whether the disk is there at all. A nil Disk is not.
func (d *Disk) Readable() bool {
	if d == nil {
		return false
	}
	select {
	case <-d.gone:
		return false
	default:
		return true
	}
}

// Writable reports whether the disk takes new files.
func (d *Disk) Writable() bool { return d != nil && d.Fault() == nil }

// Fault tells why the disk takes no new files, if it does not.
func (d *Disk) Fault() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.fault
}

// Fail stops all writing to the disk. It is still read from.
func (d *Disk) Fail(why error) {
	d.mu.Lock()
	first, notify := d.fault == nil, d.onChange
	if first {
		d.fault = why
	}
	d.mu.Unlock()
	if first {
		d.letGo()
		notify()
	}
}

// letGo closes what a local disk that takes no writes holds open, so that its filesystem can be unmounted. It does
// not wait, since closing may hang.
func (d *Disk) letGo() {
	if d.Remote() {
		return
	}
	d.mu.Lock()
	writers := d.writers
	d.writers = nil
	d.mu.Unlock()
	for w := range writers {
		w.stale.Store(true)
		go w.release() //nolint:errcheck // whatever counts has been synced
	}
	if b, ok := d.backend.(*dir); ok {
		b.top.loosen()
	}
}

func (d *Disk) lose(why error) {
	d.mu.Lock()
	if !d.Readable() {
		d.mu.Unlock()
		return
	}
	d.fault = fmt.Errorf("%w: %v", ErrGone, why) //nolint:errorlint // a vanished disk must not read as one missing file
	close(d.gone)
	notify, idle := d.onChange, len(d.started)+d.overdue == 0
	d.mu.Unlock()
	switch {
	case d.backend == nil:
	case idle:
		_ = d.backend.Close() // it holds no unwritten data
	default:
		go d.backend.Close() //nolint:errcheck // it may have to wait for the call that hangs
	}
	d.letGo()
	notify()
}

// Trial reports whether a small file can be written and synced, or fails only for lack of room. On an object
// store that has refused data it also tests whether the quota still holds.
func (d *Disk) Trial() bool {
	const name = "apprfs.label" + Unfinished // a leftover of this name does not make a directory non-empty
	defer d.spaceChanged()
	err := d.run(func() error {
		if d.Remote() && d.store.tally.knownQuota() > 0 && d.Writable() {
			return d.store.probeQuota()
		}
		w, err := d.backend.Create(name)
		if err != nil {
			return err
		}
		return errors.Join(w.Write([]byte(name)), w.Sync(), w.Close(), d.backend.Remove(name))
	})
	return err == nil || errors.Is(err, syscall.ENOSPC)
}

// Revive lets a failed disk take writes again if it passes a trial.
func (d *Disk) Revive() bool {
	passed := d.Errors() < maxErrors && !errors.Is(d.Fault(), ErrDeposed) && d.reclaim() && d.Trial()
	if !passed {
		d.letGo()
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if passed && d.Readable() && !errors.Is(d.fault, ErrDeposed) {
		d.fault = nil
	}
	return d.fault == nil
}

// reclaim takes hold of a directory again that letGo has let go of. Another filesystem may have been mounted
// there since, with the same device number.
func (d *Disk) reclaim() bool {
	if b, ok := d.backend.(*dir); !ok || !b.top.loose() {
		return true
	} else if d.Lock(nil) != nil {
		return false
	}
	label, _, err := d.ReadLabel()
	if err == nil && label.Disk != d.ID {
		d.lose(errors.New("another disk is now at " + d.Path))
	}
	return d.Readable() && (err == nil || errors.Is(err, ErrBadLabel) || errors.Is(err, ErrEmpty))
}

// Blame counts a bad read against the disk.
func (d *Disk) Blame() {
	d.mu.Lock()
	d.errors++
	worn := d.errors >= maxErrors
	d.mu.Unlock()
	if worn {
		d.Fail(fmt.Errorf("%s has returned bad data %d times", d.Path, maxErrors))
	}
}

// Errors returns how often the disk has been blamed.
func (d *Disk) Errors() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.errors
}

// Stalled reports whether a call has been under way for longer than the disk's Patience.
func (d *Disk) Stalled() bool {
	patience := d.Patience()
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.started) > 0 && time.Since(d.started[0]) > patience
}
