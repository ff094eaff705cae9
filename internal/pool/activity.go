package pool

import (
	"sync/atomic"
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
)

// started is the origin of a clock that never jumps.
var started = time.Now()

// Activity says when programs last used the pool.
type Activity struct {
	lastIO, lastStripedIO, lastChange atomic.Int64
	isOpenForWriting                  atomic.Pointer[func(meta.Ino) bool]
}

// AttachHandles names the function that knows whether a file is open for writing.
func (a *Activity) AttachHandles(isOpenForWriting func(meta.Ino) bool) {
	a.isOpenForWriting.Store(&isOpenForWriting)
}

// IsOpenForWriting reports whether a program has a file open so. It must not be called within a transaction.
func (a *Activity) IsOpenForWriting(ino meta.Ino) bool {
	ask := a.isOpenForWriting.Load()
	return ask != nil && (*ask)(ino)
}

func (a *Activity) noteIO() { a.lastIO.Store(int64(time.Since(started))) }

// noteStripedIO follows noteIO, unless a home disk has done all the work.
func (a *Activity) noteStripedIO() { a.lastStripedIO.Store(a.lastIO.Load()) }

func (a *Activity) noteChange() { a.lastChange.Store(int64(time.Since(started))) }

// SinceIO returns how long ago a program last read or wrote data.
func (a *Activity) SinceIO() time.Duration {
	return time.Since(started) - time.Duration(a.lastIO.Load())
}

// SinceStripedIO is SinceIO without the reads that a home disk has served alone, while the others may have slept.
func (a *Activity) SinceStripedIO() time.Duration {
	return time.Since(started) - time.Duration(a.lastStripedIO.Load())
}

// SinceChange returns how long ago a program last changed anything.
func (a *Activity) SinceChange() time.Duration {
	return time.Since(started) - time.Duration(a.lastChange.Load())
}

// ChangedWithin reports whether a program has changed anything in the last d.
func (a *Activity) ChangedWithin(d time.Duration) bool {
	return a.lastChange.Load() != 0 && a.SinceChange() < d
}
