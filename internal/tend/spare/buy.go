package spare

import (
	"context"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

// quiet is how long the pool must go unchanged before parity is bought: a delete is often followed by a copy.
const quiet = 10 * time.Second

// Buyer is the job that buys spare parity. It must share a lane with repair, and come after it. That lets repair go
// first, and keeps a sweep from taking a shard that has just been added for the one that was dropped.
type Buyer struct {
	job     *Job
	winners videoOrder
	// fruitless is the state in which a step last got nowhere.
	fruitless state
}

// NewBuyer returns the job's other half.
func NewBuyer(job *Job) *Buyer { return &Buyer{job: job, winners: videoOrder{db: job.parts.DB}} }

// Step is part of schedule.Job. It works for a second, and then lets repair have a turn.
func (b *Buyer) Step(ctx context.Context) (time.Duration, error) {
	scheduler := b.job.parts.Scheduler
	if !b.job.on() || !b.job.outlook().buys() {
		return schedule.Never, nil
	} else if wait := scheduler.UntilQuiet(quiet); wait > 0 {
		return wait, nil
	}
	for began := time.Now(); time.Since(began) < time.Second; {
		stepped := time.Now()
		if progress, err := b.step(ctx); err != nil || !progress {
			return schedule.Never, err
		} else if err := scheduler.GiveWay(ctx, stepped); err != nil {
			return 0, err
		}
	}
	return 0, nil
}

// Settle is part of schedule.Job.
func (b *Buyer) Settle(ctx context.Context) error {
	// A step ends early if parity is given back meanwhile.
	for tries := 3; b.job.on() && tries > 0; {
		if progress, err := b.step(ctx); err != nil {
			return err
		} else if !progress {
			tries--
		}
	}
	return nil
}

// step does nothing while a disk is missing: its repair needs the room more.
func (b *Buyer) step(ctx context.Context) (progress bool, err error) {
	j := b.job
	if err := j.tally.survey(ctx); err != nil || j.diskMissing() || j.neighbourWaits() {
		return false, err
	}
	// A shard that was dropped must be gone before another is given its name.
	drops := j.drops.Load()
	if err := j.parts.Scheduler.Room.Reclaim(); err != nil {
		return false, err
	}
	o := j.outlook()
	a, level := o.toBuy()
	if a == rest || j.stateOf(o) == b.fruitless {
		return false, nil
	} else if o.space.Free <= o.high() && j.parts.Scheduler.Room.Trash.GiveWay() {
		return true, nil // that is the cheapest room, and the level was afforded by counting on it
	} else if a != raise {
		progress, err = b.makeWay(ctx, a, level)
	}
	if !progress && err == nil {
		progress, err = b.raise(ctx, drops)
	}
	if !progress && err == nil && a == raise {
		// The pool has room, but not on every disk that a stripe needs.
		progress, err = b.makeWay(ctx, widen, level+1)
	}
	if !progress && err == nil && !diskRooms(j.parts.Store.Rooms()).allRoomy() {
		progress = j.parts.Scheduler.Room.Trash.GiveWay()
	}
	if !progress && err == nil && j.drops.Load() == drops {
		b.fruitless = j.stateOf(j.outlook())
		b.winners.reset()
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.victims.reset()
	j.publish()
	return progress, err
}

// makeWay frees the room in which the lowest stripes can be raised.
func (b *Buyer) makeWay(ctx context.Context, a action, level int) (progress bool, err error) {
	j := b.job
	j.mu.Lock()
	defer j.mu.Unlock()
	if a == widen {
		return j.widener.step(ctx, j, level)
	}
	return j.drop(ctx, j.outlook(), level)
}

// raise gives some of the lowest stripes one more parity, the smallest videos' first.
func (b *Buyer) raise(ctx context.Context, drops uint64) (progress bool, err error) {
	j := b.job
	o := j.outlook()
	level, _ := o.lowest()
	a, _ := o.toBuy()
	found, err := b.winners.next(ctx, level, func(s meta.Stripe) bool {
		// A stripe with damage is left to repair.
		return j.parts.Rules.MayHaveSpare(s) && s.Code.Parity == level && j.parts.Store.Health(s.Record).Margin() == level &&
			(a == raise || b.roomyDiskFor(s) != nil)
	})
	began := time.Now()
	for _, s := range found {
		a, _ := j.outlook().toBuy()
		if err != nil || a == rest || j.drops.Load() != drops || progress && time.Since(began) > stepTime {
			break
		}
		var done bool
		done, err = b.raiseStripe(ctx, s, a == raise)
		progress = progress || done
	}
	return progress, err
}

// raiseStripe needs either room in the pool, or one disk that has plenty, as a new one does.
func (b *Buyer) raiseStripe(ctx context.Context, s meta.Stripe, poolHasRoom bool) (done bool, err error) {
	// A stripe that is being coded anew takes room twice, which must not be mistaken for a shortage.
	b.job.mu.Lock()
	defer b.job.mu.Unlock()
	parts := &b.job.parts
	if d := b.roomyDiskFor(s); d != nil {
		return addShard(parts, s, d)
	} else if !poolHasRoom {
		return false, nil
	} else if spares := parts.Store.Spares(s.Record, stripe.Surplus); len(spares) > 0 {
		return addShard(parts, s, spares[0])
	} else if s.IsSet() {
		return parts.Sets.Raise(ctx, s.Code.Parity)
	}
	return recode(parts, s, s.Code.Parity+1, stripe.Claim{Depth: stripe.Surplus})
}

// roomyDiskFor returns a disk that has no shard of the stripe, and is far from full.
func (b *Buyer) roomyDiskFor(s meta.Stripe) *disks.Disk {
	store := b.job.parts.Store
	for _, d := range store.Spares(s.Record, stripe.Surplus) {
		if schedule.IsRoomy(store.Rooms()[d.ID]) {
			return d
		}
	}
	return nil
}

// neighbourWaits reports whether buying would take room that has been given to another program.
func (j *Job) neighbourWaits() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.neighbour.Waits()
}
