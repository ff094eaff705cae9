package pool

import (
	"math"
	"syscall"

	"github.com/apprfs/apprfs/internal/store/meta"
)

// maxFlights is how many stripes may be on their way to the disks before writers wait.
const maxFlights = 2

// WriteFlags qualify a write.
type WriteFlags uint8

// The flags.
const (
	// KeepMtime is for pages that were dirtied before the time was set.
	KeepMtime WriteFlags = 1 << iota
	// DropSetID clears the set-user-ID and set-group-ID bits.
	DropSetID
)

// RequestLimit returns how much memory the requests under way may hold, their buffers included.
func (p *Pool) RequestLimit() int64 { return min(32<<20, p.opts.Memory/8) }

// WriteAt writes data to a file. It returns before the data is durable, but not before there is room for it.
func (p *Pool) WriteAt(ino meta.Ino, data []byte, off int64, flags WriteFlags) (n int, err error) {
	if off < 0 || off > MaxSize-int64(len(data)) {
		return 0, ErrTooBig
	} else if err := p.Begin(); err != nil {
		return 0, err
	}
	stamp(&p.lastIO)
	p.pace(int64(len(data)))
	limit, err := p.admit(int64(len(data)))
	if err != nil {
		return 0, err
	}
	for n < len(data) && err == nil {
		var took int
		took, err = p.writeSome(ino, data[n:], off+int64(n), flags, limit)
		n += took
	}
	p.ledger.written(int64(len(data) - n))
	return n, err
}

// writeSome takes what fits below limit, or else makes room and takes nothing.
func (p *Pool) writeSome(ino meta.Ino, data []byte, off int64, flags WriteFlags, limit int64) (took int, err error) {
	var video *inflow
	var full, stuck bool
	err = p.changeFile(ino, func(tx *meta.Tx, n *meta.Inode) error {
		if stuck, full = p.stuck(), p.dirty.full(limit); stuck || full {
			return nil
		}
		took = int(min(int64(len(data)), limit-p.dirty.Len()))
		started := p.newInflow(tx, n, data, off)
		n.Size, n.Ctime = max(n.Size, off+int64(took)), now()
		if flags&KeepMtime == 0 {
			n.Mtime = n.Ctime
		}
		dropPrivileges(tx, n, flags&DropSetID != 0)
		tx.PutInode(n)
		tx.OnSuccess(func() {
			p.dirty.write(ino, data[:took], off)
			p.touched(ino, off)
			video = p.intake.extend(ino, started, off, took)
		})
		return nil
	})
	switch {
	case err != nil:
		return 0, err
	case stuck:
		return 0, p.Reclaim()
	case full:
		return 0, p.emptyDirty(limit)
	case video != nil:
		p.feed(video, data[:took], off)
	}
	return took, nil
}

// stuck reports whether a stripe could not be written. The caller holds the metadata's lock.
func (p *Pool) stuck() bool {
	for _, f := range p.flights {
		if f.failed() {
			return true
		}
	}
	return false
}

// emptyDirty makes room among the dirty bytes, or waits for a stripe that is in the way of that.
func (p *Pool) emptyDirty(limit int64) error {
	videos := p.intake.busy.Load()
	p.splitDirty(0)
	var busy chan struct{}
	err := p.update(func(tx *meta.Tx) error {
		// What is left of a video is mostly the start of a frame, which is better kept until it can be proven.
		if videos && p.dirty.full(limit) {
			p.shrinkDirty(limit / 2)
		}
		if busy = nil; p.dirty.full(limit) {
			if busy = p.oldestFlight(true, p.dirty.Len()); busy == nil {
				p.sealFull(tx)
			}
		}
		return nil
	})
	if err == nil && busy != nil {
		<-busy
	}
	return err
}

// oldestFlight returns what to wait for before so many more bytes may be held in flights, or one more launched.
// It returns nil if there is no need.
func (p *Pool) oldestFlight(launching bool, bytes int64) chan struct{} {
	var oldest *flight
	launched := 0
	for _, f := range p.flights {
		if bytes += f.content.Len(); f.done == nil {
			continue
		}
		if launched++; oldest == nil || f.id < oldest.id {
			oldest = f
		}
	}
	if launching && launched >= maxFlights || launched > 0 && bytes > p.opts.stripeLimit()*5/2 {
		return oldest.done
	}
	return nil
}

// dropPrivileges does what the kernel leaves to us when a file's content or owner changes.
func dropPrivileges(tx *meta.Tx, n *meta.Inode, setID bool) {
	tx.DeleteXattr(n, "security.capability")
	if setID {
		if n.Mode &^= syscall.S_ISUID; n.Mode&syscall.S_IXGRP != 0 {
			n.Mode &^= syscall.S_ISGID
		}
	}
}

// changeFile runs fn on a regular file whose content may be changed.
func (p *Pool) changeFile(ino meta.Ino, fn func(*meta.Tx, *meta.Inode) error) error {
	for checked := false; ; checked = true {
		unsure := false
		err := p.update(func(tx *meta.Tx) error {
			n, err := regular(tx, ino)
			if err != nil {
				return err
			}
			if unsure = !checked && n.Flags&meta.HasVideo != 0 && !p.damage.knownExact(ino); unsure {
				return nil
			}
			return fn(tx, n)
		})
		if err != nil || !unsure {
			return err
		} else if err := p.CheckWritable(ino); err != nil {
			return err
		}
	}
}

// CheckWritable refuses a video with stand-in frames: a change based on them would store them as if exact.
func (p *Pool) CheckWritable(ino meta.Ino) error {
	state, err := p.loss(ino)
	if err == nil && state == Approximate {
		return ErrConcealed
	}
	return err
}

func inode(tx *meta.Tx, ino meta.Ino) (*meta.Inode, error) {
	if n := tx.Inode(ino); n != nil {
		return n, nil
	}
	return nil, ErrStale
}

func regular(tx *meta.Tx, ino meta.Ino) (*meta.Inode, error) {
	n, err := inode(tx, ino)
	switch {
	case err != nil:
		return nil, err
	case n.IsDir():
		return nil, ErrIsDir
	case !n.IsFile():
		return nil, ErrInvalid
	}
	return n, nil
}

// Watch follows the changes to a file while background work reads it. Use it within a transaction.
type Watch struct {
	// Size is how much of the file was in extents or holes when the watch began.
	Size int64
	// Low is the lowest offset that has changed since, or Unchanged.
	Low int64
}

// Unchanged is above every offset.
const Unchanged = math.MaxInt64

func (w *Watch) lower(off int64) {
	if w != nil {
		w.Low = min(w.Low, off)
	}
}

// Appended reports whether the watched bytes are still as they were.
func (w *Watch) Appended() bool { return w.Low >= w.Size }

// Watch starts the one watch of a file, within an Update. Bytes that are in memory count as changed.
func (p *Pool) Watch(tx *meta.Tx, n *meta.Inode) *Watch {
	w := &Watch{Size: n.Size, Low: Unchanged}
	if f := p.dirty.files[n.Ino]; f != nil {
		w.Size, w.Low = max(n.Mapped, f.runs[0].off), f.runs[0].off
	}
	tx.OnSuccess(func() { p.watches[n.Ino] = w })
	return w
}

// Unwatch ends a watch.
func (p *Pool) Unwatch(ino meta.Ino) { p.DB.Exclusively(func() { delete(p.watches, ino) }) }
