// Package purge is the job that takes files out of the trash: when their time is up, and when their room is needed.
// It changes only the metadata, and leaves the freeing to the commits.
package purge

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/apprfs/apprfs/internal/pool/trash"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

const (
	// interval is how often the disks' room is looked at, since other programs may be filling them. That wakes none.
	interval = time.Second
	// awake is how long after a program's change its commit is still to come, so that expiry can share that.
	awake = 3 * time.Second
	// maxMark is the most room that the trash leaves free. Spare parity asks for more by itself.
	maxMark = 64 << 30
)

// Parts are what the job works with.
type Parts struct {
	Bin       *trash.Bin
	Store     *stripe.Store
	Scheduler *schedule.Scheduler
	// Delete runs a transaction even on a pool that is too full for others.
	Delete trash.Update
	// AwaitDeletes gives the kernel a moment to let go of files that have just been deleted.
	AwaitDeletes func() bool
	Checkpoint   func() error
	// FreeSets takes one step to free deleted films whose shards still guard others, and reports whether it did.
	FreeSets func(context.Context) (bool, error)
	// Version changes whenever the metadata does. ChangedWithin reports whether a program has changed it lately.
	Version       func() uint64
	ChangedWithin func(time.Duration) bool
}

// Job empties one pool's trash by degrees.
type Job struct {
	parts Parts
	steps atomic.Int64
	// The lane's turn guards neighbour.
	neighbour schedule.NeighbourWatch

	// mu lets one goroutine at a time make room. It comes after spare parity's lock, and before the commits' locks.
	mu sync.Mutex
	// logged counts the entries that have gone, and whose records still take room in the journal.
	logged int64
}

// New returns the job.
func New(parts Parts) *Job { return &Job{parts: parts} }

// Step is part of schedule.Job.
func (j *Job) Step(ctx context.Context) (time.Duration, error) {
	bin := j.parts.Bin
	if bin.Totals().IsEmpty() {
		j.neighbour = schedule.NeighbourWatch{}
		if bin.Time() == 0 {
			return schedule.Never, nil
		}
		return interval, nil
	}
	// An owner who has turned the trash off does not want to wait for the next write.
	if j.parts.ChangedWithin(awake) || bin.Time() == 0 {
		if err := bin.Expire(j.parts.Delete, time.Now()); err != nil {
			return interval, unlessFull(err)
		}
	}
	j.neighbour.Look(j.parts.Version(), j.parts.Store.Rooms(), j.parts.Scheduler.Room.Space().Shard)
	return interval, j.giveWayWhile(ctx, func() bool { return j.isShort() || j.neighbourPresses() })
}

// Settle is part of schedule.Job.
func (j *Job) Settle(ctx context.Context) error {
	if err := j.parts.Bin.Expire(j.parts.Delete, time.Now()); err != nil {
		return err
	}
	return j.giveWayWhile(ctx, j.isShort)
}

func (j *Job) giveWayWhile(ctx context.Context, needed func() bool) error {
	for ctx.Err() == nil {
		if progress, err := j.giveWayIf(needed); err != nil || !progress {
			return unlessFull(err)
		}
	}
	return ctx.Err()
}

// unlessFull passes over a lack of room, which the commits report themselves.
func unlessFull(err error) error {
	if errors.Is(err, syscall.ENOSPC) {
		return nil
	}
	return err
}

func mark(space stripe.Space) int64 { return min(schedule.LowRoom(space), maxMark) }

func (j *Job) isShort() bool {
	space := j.parts.Scheduler.Room.Space()
	return space.Free < mark(space) || !space.Journal
}

func (j *Job) neighbourPresses() bool { return len(j.neighbour.Short(j.parts.Store.Rooms())) > 0 }

// Steps counts the times that the trash has given way for room.
func (j *Job) Steps() int64 { return j.steps.Load() }

// Exists is part of schedule.Trash.
func (j *Job) Exists() bool { return !j.parts.Bin.Totals().IsEmpty() }

// GiveBack is part of schedule.Trash.
func (j *Job) GiveBack() bool {
	progress, err := j.giveWayIf(j.isShort)
	return progress && unlessFull(err) == nil // the next Step meets the error again, and reports it
}

// GiveWay is part of schedule.Trash.
func (j *Job) GiveWay() bool {
	progress, err := j.giveWayIf(func() bool { return true })
	return progress && unlessFull(err) == nil
}

// giveWayIf takes one step towards room, and reports whether there was one to take.
func (j *Job) giveWayIf(needed func() bool) (progress bool, err error) {
	if !j.Exists() || !needed() {
		return false, nil
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	// The room may be short only because deleted shards are still there.
	if err := unlessFull(j.reclaim()); err != nil || !needed() {
		return err == nil, err
	}
	if freed, err := j.parts.FreeSets(j.parts.Scheduler.Life()); freed || err != nil {
		return freed, errors.Join(err, j.reclaim())
	}
	space := j.parts.Scheduler.Room.Space()
	// A swarm of empty files takes all its room in the journal. That must come back before anything better goes.
	if j.parts.Bin.Totals().Entries[meta.ScratchQueue] == 0 && j.logged*trash.EntryRoom > mark(space)/16 {
		j.logged = 0
		return true, unlessFull(j.parts.Checkpoint())
	}
	gone, err := j.parts.Bin.GiveWay(j.parts.Delete, max(1, mark(space)/2))
	j.logged += gone.Entries
	if err != nil || gone.Entries == 0 {
		return false, err
	}
	j.steps.Add(1)
	return true, j.reclaim()
}

func (j *Job) reclaim() error {
	j.parts.AwaitDeletes()
	return j.parts.Scheduler.Room.Reclaim()
}
