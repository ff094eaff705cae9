package spare

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// stepTime bounds one step, for the sake of a writer who waits for its room.
const stepTime = 200 * time.Millisecond

// tolerableWaste is by how many percent sets may take more room than stripes, while parity is being given back.
const tolerableWaste = 7

// giveBack takes one step towards room, if room is needed, and reports whether it has made any.
func (j *Job) giveBack(ctx context.Context) (progress bool, err error) {
	if err := j.tally.survey(ctx); err != nil {
		return false, err
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	defer j.publish()
	o, a, _ := j.nextToFree()
	if a == rest {
		j.exhausted.Store(false)
		return false, nil
	} else if j.stateOf(o) == j.exhaustedIn && j.exhausted.Load() {
		return false, nil
	}
	// The room may be short only because deleted shards are still there.
	if err := unlessFull(j.parts.Scheduler.Room.Reclaim()); err != nil {
		return false, err
	}
	o, a, level := j.nextToFree()
	if a == rest || j.parts.Scheduler.Room.Trash.GiveWay() {
		return true, nil
	}
	j.parts.Members.Check()
	// Dropping parity is quicker, and goes first only if a writer is about to run out.
	if o.space.Free > o.low()/4 {
		progress, err = j.parts.Sets.FreeDeleted(ctx)
	}
	if a == widen && !progress && err == nil {
		progress, err = j.widener.step(ctx, j, level)
	}
	// Films without partners have had spare room for their narrow sets. Parity is the better use of it.
	if a == widen && !progress && err == nil {
		progress, err = j.parts.Sets.Dissolve(ctx, tolerableWaste)
	}
	// A stripe may have nowhere to grow wider, or too much damage to lose a shard. That must not hold up the others.
	highest, _ := o.highest()
	for level := highest; level > floor && !progress && err == nil; level-- {
		progress, err = j.drop(ctx, o, level)
	}
	if !progress && err == nil {
		progress, err = j.widener.step(ctx, j, floor)
	}
	j.exhausted.Store(!progress && err == nil)
	j.exhaustedIn = j.stateOf(o)
	if progress && err == nil {
		err = j.parts.Scheduler.Room.Reclaim()
	}
	return progress, err
}

// unlessFull passes over a commit that found no room. Dropped shards are then committed ahead of it.
func unlessFull(err error) error {
	if errors.Is(err, syscall.ENOSPC) {
		return nil
	}
	return err
}

func (j *Job) nextToFree() (o outlook, a action, level int) {
	o = j.outlook()
	p := background
	if slices.ContainsFunc(j.neighbour.Short(o.store.Rooms()), o.spareOn) {
		p = urgent
	}
	a, level = o.toFree(p)
	return o, a, level
}

// drop takes the last shard from some stripes at a level, the largest videos' first.
// The caller holds mu.
func (j *Job) drop(ctx context.Context, o outlook, level int) (progress bool, err error) {
	if !o.hasSpareAt(level) {
		return false, nil
	}
	// Enough for the free room to be a little above the mark. Cold bytes are stored twice over, or less.
	wanted := max(o.low()*5/4-o.space.Free, o.low()/8) * int64(o.scheme.Parity+o.widest(o.scheme.Parity)) / int64(o.widest(o.scheme.Parity))
	for began := time.Now(); wanted > 0 && (!progress || time.Since(began) < stepTime); {
		found, err := j.victims.next(ctx, level, func(s meta.Stripe) bool { return s.Code.Parity == level && j.canDrop(s) })
		if err != nil || len(found) == 0 {
			return progress, err
		}
		freed, err := j.dropShards(found, wanted)
		if err != nil {
			return progress, err
		}
		wanted -= freed
		progress = progress || freed > 0
	}
	return progress, nil
}

// canDrop reports whether a stripe can do without its last shard. With disks missing or shards damaged it must still
// survive as many more losses as its floor, and at least one.
func (j *Job) canDrop(s meta.Stripe) bool {
	if !j.parts.Rules.MayHaveSpare(s) {
		return false
	}
	least, last := j.parts.Rules.Tolerance(s.Class), len(s.Disks)-1
	health := j.health(s.Record)
	if s.Code.Parity <= least || !health.Present().Has(last) {
		return false
	}
	return health.Margin() == s.Code.Parity || j.health(s.WithParity(s.Code.Parity-1)).Margin() >= max(1, least)
}

// health does not count on a disk that is failing, though it can still be read.
func (j *Job) health(rec stripe.Record) stripe.Health {
	return j.parts.Store.Health(rec).Without(func(d *disks.Disk) bool { return !d.Writable() })
}

// dropShards stops once so many bytes are freed.
func (j *Job) dropShards(stripes []meta.Stripe, wanted int64) (freed int64, err error) {
	room := j.parts.Scheduler.Room
	if err := unlessFull(room.Begin()); err != nil {
		return 0, err
	}
	// A disk that was put back from an old copy lacks shards that nobody has missed yet.
	if j.parts.Unchecked() > 0 {
		for _, s := range stripes {
			if err := j.lookFor(s); err != nil {
				return 0, err
			}
		}
	}
	err = room.Update(func(tx *meta.Tx) error {
		freed = 0
		for _, s := range stripes {
			now, exists := tx.Stripe(s.ID)
			if freed >= wanted || !exists || !now.Equal(s.Record) || !j.canDrop(now) {
				continue
			}
			next := s.WithParity(s.Code.Parity - 1)
			tx.MoveStripe(next)
			tx.SetFlaws(next, j.parts.Store.Flaws(next))
			freed += s.ShardSize()
			if j.health(s.Record).Margin() < s.Code.Parity {
				tx.OnSuccess(j.parts.Losses.Changed) // the least margin may fall, though no level does
			}
		}
		tx.OnSuccess(func() { j.drops.Add(1) })
		return nil
	})
	return freed, err
}

// lookFor has the store note those of a stripe's shards that are not there.
func (j *Job) lookFor(s meta.Stripe) error {
	_, err := whileUnchanged(&j.parts, s, func() (stripe.Record, error) {
		j.parts.Store.NoteAbsent(s.Record)
		return s.Record, nil
	})
	return err
}
