package repair

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/mover"
	"github.com/apprfs/apprfs/internal/tend/regroup"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

// workers lets one batch of stripes be rebuilt while another is synced. The store lets few of them hold memory.
const workers = 2 * stripe.RebuildBatch

// repairAll goes through every stripe: first for protection, by the quickest means, and then for width.
func (j *Job) repairAll(ctx context.Context, state diskState) error {
	// Stripes that were placed before the disks changed must be on record; above all, before a disk is let go.
	room := j.parts.Scheduler.Room
	if err := room.AllRecorded(room.Commit); err != nil && len(state.draining) > 0 {
		return err
	} else if err := j.protect(ctx, state); err != nil {
		return err
	}
	_, err := j.applyRemedies(ctx, state, "widen")
	return err
}

func (j *Job) protect(ctx context.Context, state diskState) error {
	state.urgent = true
	left, err := j.applyRemedies(ctx, state, "repair")
	if err != nil {
		return err
	}
	sets, err := j.mendSets(ctx, state)
	left += int64(sets)
	if err != nil {
		return err
	} else if j.changedSince(state) {
		return errDisksChanged
	} else if err := errors.Join(j.parts.Members.Rebuilt(), j.releaseDrained(ctx, state)); err != nil {
		return err
	}
	if left > 0 {
		j.parts.Log.WithField("stripes", left).Warn("repair has gone as far as it can; see apprfs status")
	} else if j.unannounced {
		j.unannounced = false
		j.parts.Log.WithField("event", "repair-finished").Info("repair has finished")
	}
	return nil
}

// mendSets regroups the parity sets that rebuilding has not made whole, and returns how many are left.
func (j *Job) mendSets(ctx context.Context, state diskState) (left int, err error) {
	began := time.Now()
	check := func() error {
		j.unannounced = true
		if j.changedSince(state) {
			return errDisksChanged
		}
		defer func() { began = time.Now() }()
		return j.parts.Scheduler.GiveWay(ctx, began)
	}
	sets := regroup.Parts{Parts: j.parts.Parts, Members: j.parts.Members}
	changes := j.parts.DB.SetChanges()
	left, err = sets.Mend(ctx, regroup.Departure{Leaving: state.overdue, Draining: state.draining, Check: check})
	if err == nil {
		j.spoiltSets.Store(false)
	}
	if j.parts.DB.SetChanges() != changes {
		j.parts.Losses.Changed()
		err = errors.Join(err, j.parts.Scheduler.Room.Reclaim())
	}
	return left, err
}

// backlog sums up the stripes that have a remedy.
type backlog struct {
	margins        map[int]bool
	stripes, bytes int64
}

func (j *Job) survey(ctx context.Context, state diskState) (backlog, error) {
	due := backlog{margins: map[int]bool{}}
	err := j.parts.DB.EachStripe(ctx, 0, func(s meta.Stripe) error {
		if r := j.remedy(s, state); r.needed() {
			due.margins[r.margin] = true
			due.stripes++
			due.bytes += s.Live
		}
		return nil
	})
	return due, err
}

// applyRemedies takes the stripes nearest to loss first, and returns how many still have a remedy. It goes round for
// as long as those grow fewer, since on full disks one stripe's repair makes the room for the next.
func (j *Job) applyRemedies(ctx context.Context, state diskState, taskName string) (left int64, err error) {
	due, err := j.survey(ctx, state)
	if err != nil || due.stripes == 0 {
		return 0, err
	}
	j.unannounced = j.unannounced || state.urgent
	task := j.parts.Scheduler.Progress.Begin(taskName, 0, due.bytes)
	defer task.End()
	for {
		for _, margin := range slices.Sorted(maps.Keys(due.margins)) {
			if err := j.repairMargin(ctx, state, margin, task); err != nil {
				return due.stripes, err
			}
		}
		if err := j.parts.Scheduler.Room.Reclaim(); err != nil {
			return due.stripes, err
		}
		before := due.stripes
		due, err = j.survey(ctx, state)
		if err != nil || due.stripes == 0 || due.stripes >= before {
			return due.stripes, err
		}
	}
}

// repairMargin deals with the stripes that can bear just so many more losses.
func (j *Job) repairMargin(ctx context.Context, state diskState, margin int, task *schedule.Task) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(workers)
	var sparse []meta.Stripe
	err := j.parts.DB.EachStripe(ctx, 0, func(s meta.Stripe) error {
		if r := j.remedy(s, state); !r.needed() || r.margin != margin {
			return nil
		} else if j.changedSince(state) {
			return errDisksChanged
		} else if err := j.repairFlawed(ctx, state, false); err != nil {
			return err
		}
		if !s.Sparse() || !j.parts.CanWrite(s.Class) {
			group.Go(func() error {
				began := time.Now()
				defer task.Advance(s.Live)
				if _, err := j.repairStripe(s.ID, state, false); err != nil {
					return err
				}
				return j.parts.Scheduler.GiveWay(ctx, began)
			})
			return nil
		}
		sparse = append(sparse, s)
		if len(sparse) < mover.EvacuateGroup {
			return nil
		}
		defer func() { sparse = nil }()
		return j.repairSparse(ctx, state, sparse, task)
	})
	if err == nil {
		err = j.repairSparse(ctx, state, sparse, task)
	}
	if failed := group.Wait(); failed != nil {
		return failed
	}
	return err
}

// repairSparse moves the live part of some stripes, which reads less than rebuilding them. What stays behind is
// rebuilt after all.
func (j *Job) repairSparse(ctx context.Context, state diskState, sparse []meta.Stripe, task *schedule.Task) error {
	m := mover.New(ctx, j.parts.Parts)
	defer m.Abandon()
	err := m.Evacuate(sparse)
	if err == nil {
		err = m.Flush()
	}
	if err != nil && !errors.Is(err, stripe.ErrFull) {
		return err
	}
	for _, s := range sparse {
		task.Advance(s.Live)
		if _, err := j.repairStripe(s.ID, state, false); err != nil {
			return err
		}
	}
	return nil
}
