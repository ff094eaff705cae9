package tend

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"syscall"

	"github.com/apprfs/apprfs/disks"
)

// settleRounds bounds a settle on a pool whose programs keep filling the trash.
const settleRounds = 6

// Settle does all pending work now. What leaves the trash on the way may free its room only once its stripes have been
// compacted, so the jobs then get another turn.
func (j *Jobs) Settle(ctx context.Context) error {
	for round := 1; ; round++ {
		steps := j.purge.Steps()
		if err := j.Scheduler.Settle(ctx); err != nil || j.purge.Steps() == steps || round == settleRounds {
			return err
		}
	}
}

// SpareRoom returns what each disk would gain from the trash and from spare parity.
func (j *Jobs) SpareRoom() map[disks.ID]int64 {
	gain := map[disks.ID]int64{}
	maps.Copy(gain, j.Spare.Room())
	j.pool.Trash.AddGain(gain, 0)
	return gain
}

// EmptyTrash frees all that is in it now, and drops its names from the journal. With erase it also rewrites every
// stripe that holds any dead bytes, and fails if it cannot.
func (j *Jobs) EmptyTrash(ctx context.Context, erase bool) error {
	ctx, done := j.Hurry(ctx)
	defer done()
	p := j.pool
	if err := p.Trash.Empty(p.Commits.Delete); err != nil {
		return err
	}
	p.Commits.DeletesWaiting()
	if err := j.Room.Reclaim(); err != nil {
		return err
	}
	err := j.moveLane.Do(ctx, func(ctx context.Context) error {
		if erase {
			return errors.Join(j.compact.Erase(ctx), j.tightener.Erase(ctx))
		}
		return j.tidy(ctx)
	})
	err = cmp.Or(err, j.Room.Reclaim(), p.Commits.Checkpoint())
	p.DB.Drain()
	if !erase && errors.Is(err, syscall.ENOSPC) {
		return nil // the compaction waits for room, as after any delete
	}
	return err
}
