package pool

import (
	"sync/atomic"
	"time"
)

// started is the origin of a clock that never jumps.
var started = time.Now()

// Activity says when programs last used the pool.
type Activity struct{ lastIO, lastChange atomic.Int64 }

func (a *Activity) noteIO()     { a.lastIO.Store(int64(time.Since(started))) }
func (a *Activity) noteChange() { a.lastChange.Store(int64(time.Since(started))) }

// SinceIO returns how long ago a program last read or wrote data.
func (a *Activity) SinceIO() time.Duration {
	return time.Since(started) - time.Duration(a.lastIO.Load())
}

// SinceChange returns how long ago a program last changed anything.
func (a *Activity) SinceChange() time.Duration {
	return time.Since(started) - time.Duration(a.lastChange.Load())
}

// ChangedWithin reports whether a program has changed anything in the last d.
func (a *Activity) ChangedWithin(d time.Duration) bool {
	return a.lastChange.Load() != 0 && a.SinceChange() < d
}
