// Package gather is the job that moves each film to its home disk, and spreads those that should have none.
//
// It works through a queue in the metadata, a batch of files at a time: find the bytes of each that are not at home,
// choose the homes, check that the sets would not waste room, and have package regroup write them. A file that is
// half gathered is as sound as any other, so the work may stop anywhere.
//
// The package changes the queue and the files' flags. It writes shards only through package regroup.
package gather

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/regroup"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

const (
	// onBusyPool is how long the queue waits for a pool that never falls quiet.
	onBusyPool = time.Hour
	// turn is how long the job works before the lane's other jobs have theirs.
	turn = 5 * time.Second
)

// Parts are what the job works with.
type Parts struct {
	regroup.Parts
	// IsOpenForWriting tells a download in progress.
	IsOpenForWriting func(meta.Ino) bool
	FailingDrives    func() map[disks.ID]bool
	// Tidy frees the room that moved bytes have left behind in stripes and sets. It is called with the lane's turn.
	Tidy func(context.Context) error
	// Quiet is how long the pool must go unchanged first. Films that are gathered together are each other's partners.
	Quiet time.Duration
}

// Job gathers the films of one pool.
type Job struct {
	parts Parts
	// working is when the last step of a batch that has more began, or nil.
	working atomic.Pointer[time.Time]

	// The lane's turn guards these. pass is nil between two, and finished is the state in which the last one ended.
	pass         *pass
	finished     state
	waitingSince time.Time
}

// New returns the job.
func New(parts Parts) *Job { return &Job{parts: parts} }

// Step is part of schedule.Job.
func (j *Job) Step(ctx context.Context) (time.Duration, error) {
	scheduler := j.parts.Scheduler
	queued, err := meta.Read(j.parts.DB, func(tx *meta.Tx) []meta.Ino { return tx.QueuedGathers(0, 1) })
	if err != nil || len(queued) == 0 || !scheduler.DisksAwake() {
		j.end()
		return schedule.Never, err
	} else if j.waitingSince.IsZero() {
		j.waitingSince = time.Now()
	}
	for began := time.Now(); time.Since(began) < turn; {
		if wait := scheduler.UntilQuiet(j.parts.Quiet); wait > 0 && time.Since(j.waitingSince) < onBusyPool {
			return wait, nil
		}
		stepped := time.Now()
		if more, err := j.advance(ctx); err != nil || !more {
			return 2 * j.parts.Quiet, err // nothing says when a file is closed
		} else if err := scheduler.GiveWay(ctx, stepped); err != nil {
			return 0, err
		}
	}
	return 0, nil
}

// Settle is part of schedule.Job.
func (j *Job) Settle(ctx context.Context) error {
	j.end() // a plan that has waited knows nothing of the files that have come since
	j.finished = state{}
	for {
		if more, err := j.advance(ctx); err != nil || !more {
			return err
		}
	}
}

// HoldsRoom reports whether some bytes are stored twice for a moment, and no program has needed room since.
func (j *Job) HoldsRoom() bool {
	since := j.working.Load()
	return since != nil && j.parts.Scheduler.UntilQuiet(time.Since(*since)) <= 0
}

// advance does one piece of work, and reports whether there is more.
func (j *Job) advance(ctx context.Context) (more bool, err error) {
	if j.pass == nil {
		if now, err := j.state(); err != nil || now == j.finished {
			j.end()
			return false, err
		}
		j.pass = &pass{Parts: &j.parts}
	}
	j.working.Store(new(time.Now()))
	if more, err = j.pass.advance(ctx); more && err == nil {
		return true, nil
	}
	j.end()
	if err == nil {
		j.finished, err = j.state()
	}
	return false, err
}

// Stop is part of schedule.Stopper.
func (j *Job) Stop() { j.end() }

func (j *Job) end() {
	if j.pass != nil {
		j.pass.endBatch()
	}
	j.pass, j.waitingSince = nil, time.Time{}
	j.working.Store(nil)
}

// state changes whenever another pass may get further than the last.
type state struct {
	sets uint64
	// ready adds up the files that nothing is known to hold up.
	ready       meta.Ino
	freePercent int64
	disks       int
	flawed      int
	hindrance   Hindrance
}

func (j *Job) state() (state, error) {
	const batch = 1024
	p := &j.parts
	space := p.Scheduler.Room.Space()
	s := state{
		sets: p.DB.SetChanges(), freePercent: 100 * space.Free / max(1, space.Total),
		disks: p.Store.Writable(), flawed: p.Store.FlawedCount(), hindrance: p.hindrance(),
	}
	for from, done := meta.Ino(0), false; !done; {
		ready, err := meta.Read(p.DB, func(tx *meta.Tx) []meta.Ino {
			queued := tx.QueuedGathers(from, batch)
			if done = len(queued) < batch; !done {
				from = queued[batch-1] + 1
			}
			return slices.DeleteFunc(queued, func(ino meta.Ino) bool {
				return tx.GatherObstacle(ino) != meta.NoObstacle || p.isChanging(tx, ino)
			})
		})
		if err != nil {
			return s, err
		}
		for _, ino := range slices.DeleteFunc(ready, p.IsOpenForWriting) {
			s.ready += ino
		}
	}
	return s, nil
}

// isChanging holds for a file whose newest bytes have yet to reach their tier.
func (p *Parts) isChanging(tx *meta.Tx, ino meta.Ino) bool {
	_, queued := tx.Job(ino)
	return queued || p.Files.HasDirty(ino)
}
