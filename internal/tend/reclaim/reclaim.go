// Package reclaim frees room on request: for a writer that has run out, and at the end of a settle. It has the other
// jobs do the moving, and itself only commits and makes checkpoints.
package reclaim

import (
	"context"
	"errors"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

// shortestLog is a little more than the two empty segments that follow a checkpoint count as.
const shortestLog = 20 << 10

// Parts are what a Reclaimer works with.
type Parts struct {
	DB        *meta.DB
	Scheduler *schedule.Scheduler
	// Lane is where Moves run. Each reports whether it has moved any bytes.
	Lane  *schedule.Lane
	Moves []func(context.Context) (moved bool, err error)
	// Tidy runs there too, and frees all dead bytes.
	Tidy       func(context.Context) error
	Checkpoint func() error
}

// Reclaimer frees the room of one pool.
type Reclaimer struct{ parts Parts }

// New returns a Reclaimer.
func New(parts Parts) *Reclaimer { return &Reclaimer{parts} }

// MakeRoom does what it can for a writer that has run out, and reports whether it is worth calling again.
func (r *Reclaimer) MakeRoom() bool {
	room := r.parts.Scheduler.Room
	// The trash and spare parity go without a byte being moved, so while they last, no writer need wait for the moves.
	if freed := room.Trash.GiveBack() || room.Spare.GiveBack(); freed || room.Trash.Exists() || room.Spare.Exists() {
		return freed
	}
	ctx, done := r.parts.Scheduler.Hurry(context.Background())
	defer done()
	free, split := room.Space().Free, r.splitBytes()
	moved := false
	// Whatever fails here, the writer reports that the pool is full.
	_ = r.parts.Lane.Do(ctx, func(ctx context.Context) error {
		for _, move := range r.parts.Moves {
			if some, _ := move(ctx); some {
				moved = true
				_ = room.Reclaim() // until then, what it has written fills the workspace that the next move needs
			}
		}
		return nil
	})
	roomier := moved && room.Reclaim() == nil && room.Space().Free > free
	// The room that splitting makes may have gone to writers already.
	if roomier || r.splitBytes() > split {
		return true
	}
	// Moves that gain nothing still lengthen the log. To get just that room back is no progress, and would never end.
	return r.dropLog() && (!moved || room.Space().Free > free)
}

// Shrink is for work that needs much room. It frees all dead bytes, or if there are none what MakeRoom can, and reports
// whether there is more room now.
func (r *Reclaimer) Shrink(ctx context.Context) (roomier bool, err error) {
	room := r.parts.Scheduler.Room
	before := r.storedBytes()
	if err := errors.Join(r.parts.Lane.Do(ctx, r.parts.Tidy), room.Reclaim()); err != nil {
		return false, err
	}
	return r.storedBytes() < before || r.MakeRoom(), nil
}

// dropLog is the last resort. The log takes its room twice: on the disks, and in the reserve for copying it.
func (r *Reclaimer) dropLog() (roomier bool) {
	room := r.parts.Scheduler.Room
	before := room.Space()
	if before.Free >= before.Stripe || !r.logIsLong(shortestLog) {
		return false
	}
	return r.parts.Checkpoint() == nil && room.Space().Free > before.Free
}

// logIsLong reports whether the log takes noticeably more room than a checkpoint would, and so many bytes besides.
func (r *Reclaimer) logIsLong(besides int64) bool {
	size := r.parts.DB.Size()
	return size.Log > size.Checkpoint/4+besides
}

func (r *Reclaimer) splitBytes() int64 {
	counters, _ := meta.Read(r.parts.DB, (*meta.Tx).Counters) // a failure ends the hope
	return counters.Tiers[meta.Delta].Live
}

func (r *Reclaimer) storedBytes() (bytes int64) {
	counters, _ := meta.Read(r.parts.DB, (*meta.Tx).Counters) // the next step meets a failure again
	for _, tier := range counters.Tiers {
		bytes += tier.Stored
	}
	return bytes
}

// Deleted frees the room of deleted files.
func (r *Reclaimer) Deleted(context.Context) error { return r.parts.Scheduler.Room.Reclaim() }

// Everything also drops a long log and its ballast, and returns once every disk has every change.
func (r *Reclaimer) Everything(ctx context.Context) error {
	defer r.parts.DB.Drain()
	defer r.parts.DB.TrimBallast()
	err := r.Deleted(ctx)
	if r.logIsLong(64 << 10) {
		return errors.Join(err, r.parts.Checkpoint())
	}
	return err
}
