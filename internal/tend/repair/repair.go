// Package repair is the job that gives every stripe the protection that it should have: it rebuilds lost and damaged
// shards, codes stripes anew when the disks or the scheme have changed, and empties disks that are leaving.
//
// It writes shards and changes stripe records. Files are touched only where moving a sparse stripe's bytes is
// cheaper than rebuilding it.
package repair

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/mover"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

// DefaultDelay outlasts a reboot of an enclosure, or a cable being pushed back in.
const DefaultDelay = 10 * time.Minute

// The job looks again soon only while it waits for a missing disk's delay to end.
const (
	waitWhileAway    = 2 * time.Second
	waitWhilePresent = time.Minute
)

var errDisksChanged = errors.New("the disks have changed")

// Members are a pool's disks.
type Members interface {
	All() []members.Status
	Active() []members.Status
	Member(path string) (members.Status, error)
	Drain(disks.ID) error
	Release(disks.ID) error
	Rebuilt() error
	AwaitStuck(context.Context, []*disks.Disk) bool
}

// Inventory finds the shards that present disks lack. It pauses when repair falls behind.
type Inventory interface {
	HasWork() bool
	Finish(context.Context) error
}

// Parts are what the job works with.
type Parts struct {
	mover.Parts
	// TrashStored returns the room that the trash would give back, with delta stripes at a level.
	TrashStored func(level int) int64
	// Shrink frees room that the pool takes beyond the least, and reports whether it did. The caller has no lane's turn.
	Shrink    func(context.Context) (roomier bool, err error)
	Lane      *schedule.Lane
	Members   Members
	Inventory Inventory
	Losses    *content.Losses
	Log       logrus.FieldLogger
	// Unswept says that Sweep is due, which reports whether it has found shards that stripes lacked.
	Unswept *atomic.Bool
	Sweep   func(context.Context) (adopted bool, err error)
	// Delay is how long a disk may be away before its shards are rebuilt on the others.
	Delay time.Duration
}

// Job repairs one pool.
type Job struct {
	parts Parts
	locks stripeLocks
	// spoiltSets says that a set has been found past its parity since the sets were last mended.
	spoiltSets atomic.Bool

	// The lane's turn guards these.
	// repairedFor is the summary of the disks at the last pass over all stripes.
	repairedFor string
	// leastFree is the least room that the pool has had since then.
	leastFree int64
	// unannounced says that a repair has begun, in however many passes, whose end is yet to be logged.
	unannounced bool
}

// New returns the job.
func New(parts Parts) *Job { return &Job{parts: parts, leastFree: parts.Scheduler.Room.Space().Free} }

// Step is part of schedule.Job.
func (j *Job) Step(ctx context.Context) (time.Duration, error) {
	wait := waitWhilePresent
	if len(j.disks(false).away) > 0 {
		wait = waitWhileAway
	}
	// A repair that found no room may find some now.
	space := j.parts.Scheduler.Room.Space()
	j.leastFree = min(j.leastFree, space.Free)
	if space.Free > j.leastFree+max(space.Stripe, j.leastFree) {
		j.leastFree = space.Free
		j.Revisit()
	}
	return wait, j.Run(ctx)
}

// Settle is part of schedule.Job. It gives up on missing disks at once, and goes on for as long as the inventory
// has more to find.
func (j *Job) Settle(ctx context.Context) error {
	for {
		if err := j.parts.Inventory.Finish(ctx); err != nil {
			return err
		}
		err := j.OutlastHangs(ctx, func() error { return j.run(ctx, true) })
		if err != nil || !j.parts.Inventory.HasWork() {
			return err
		}
	}
}

// OutlastHangs runs step again whenever a bad sector has hung a drive during it and the drive is back, so that the
// work does not go on without that disk. The disk remembers the sector, and does not try it again.
func (j *Job) OutlastHangs(ctx context.Context, step func() error) (err error) {
	const tries = 4
	for range tries {
		var present []*disks.Disk
		for _, m := range j.parts.Members.All() {
			if m.Disk.Readable() {
				present = append(present, m.Disk)
			}
		}
		err = step()
		if !j.parts.Members.AwaitStuck(ctx, present) {
			break
		}
	}
	return err
}

// The methods below are for the other jobs of the lane too, and need its turn.

// Revisit has the next Run look at every stripe.
func (j *Job) Revisit() { j.repairedFor = "" }

// DiskSummary changes whenever the disks do in a way that matters to repair.
func (j *Job) DiskSummary() string { return j.disks(false).summary }

// Run repairs what is known to be wrong, and goes through all stripes if the disks have changed.
func (j *Job) Run(ctx context.Context) error { return j.run(ctx, false) }

// RepairFlawed repairs the stripes in which reads have found new damage.
func (j *Job) RepairFlawed(ctx context.Context) error {
	return j.repairFlawed(ctx, j.disks(false), false)
}

func (j *Job) run(ctx context.Context, impatient bool) error {
	if impatient {
		j.Revisit()
	}
	for {
		if err := j.runOnce(ctx, j.disks(impatient)); !errors.Is(err, errDisksChanged) {
			return err
		}
	}
}

func (j *Job) runOnce(ctx context.Context, state diskState) error {
	changed := state.summary != j.repairedFor
	if err := j.repairFlawed(ctx, state, changed); err != nil {
		return err
	}
	if changed {
		if err := j.repairAll(ctx, state); err != nil {
			return err
		}
		j.repairedFor = state.summary
	} else if j.spoiltSets.Load() {
		if _, err := j.mendSets(ctx, state); err != nil {
			return err
		}
	}
	if !j.parts.Unswept.Swap(false) {
		return nil
	}
	adopted, err := j.parts.Sweep(ctx)
	if err != nil {
		j.parts.Unswept.Store(true)
	} else if adopted {
		j.Revisit()
		return errDisksChanged
	}
	return err
}

// repairFlawed tries the stripes that were given up before only with again.
func (j *Job) repairFlawed(ctx context.Context, state diskState, again bool) error {
	store := j.parts.Store
	for _, id := range store.Flawed() {
		var s, guard meta.Stripe
		tried, err := meta.Read(j.parts.DB, func(tx *meta.Tx) bool {
			s, _ = tx.Stripe(id)
			guard = tx.Guard(s)
			return s.Placed() && tx.HasFlaws(guard.Record, store.Flaws(guard.Record))
		})
		switch {
		case err != nil:
		case !s.Placed() || len(store.Flaws(s.Record)) == 0:
			store.Forget(id)
		case again || !tried:
			_, err = j.repairStripe(guard.ID, state, true)
		}
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}
