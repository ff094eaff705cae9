package disks

import (
	"errors"
	"iter"
	"time"
)

var errSlow = errors.New("the disk is busy")

// ReadPromptly is ReadAt for a small read that a program is waiting for. It wakes no other thread, which would
// cost more than the read does on a fast disk. It gives up if the disk is busy or takes longer than Patience, and
// leaves it to ReadAt to judge a failure. The calling goroutine must not be locked to its thread.
func (d *Disk) ReadPromptly(name string, p []byte, off int64) (int, error) {
	s := spanOf(name, p, off)
	if !d.Readable() || d.Stalled() || d.slow.Load().within(s) {
		return 0, errSlow
	}
	select {
	case d.queue <- struct{}{}:
	default:
		return 0, errSlow
	}
	r := d.beginRead(s)
	if within(Patience, func() { r.run(p, off) }) {
		return r.n, r.err
	}
	go r.wait() //nolint:errcheck // only for its deadline
	return 0, errSlow
}

// within runs op and reports whether it ended in time; if not, it goes on in the background. Op is a coroutine,
// so it starts on this thread without the scheduler, and whoever yields for it, here a timer, resumes the caller.
func within(limit time.Duration, op func()) bool {
	next, stop := iter.Pull(func(yield func(struct{}) bool) {
		yielded := make(chan struct{})
		timer := time.AfterFunc(limit, func() {
			defer close(yielded)
			yield(struct{}{})
		})
		op()
		if !timer.Stop() {
			<-yielded
		}
	})
	_, late := next()
	if late {
		go stop() // it waits for op
	}
	return !late
}
