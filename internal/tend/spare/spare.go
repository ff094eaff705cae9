// Package spare spends free room on more parity for the delta tier, up to the pool's own, and gives it back as the
// pool fills.
//
// The rows of the Reed-Solomon matrix do not depend on how many there are, so a 4+2 stripe without its last shard is
// a valid 4+1. Giving back therefore takes a commit and some unlinks, and no read or write. It leaves the stripe
// narrower than the disks allow; widening it frees the rest of its spare room, but means writing it again.
//
// The package changes stripe records and their shards, and no file. A parity set counts as a stripe.
package spare

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

// Interval is how often the disks' room is looked at, since other programs may be filling them. That wakes none.
const Interval = time.Second

// Members are a pool's disks.
type Members interface {
	All() []members.Status
	Check()
}

// Sets changes the parity sets of gathered films, whose members must stay where they are. Each method takes one step, and
// reports whether it did.
type Sets struct {
	// FreeDeleted frees the room of deleted films.
	FreeDeleted func(context.Context) (bool, error)
	// Widen makes sets full, and Raise gives one at a level one more parity.
	Widen func(context.Context) (bool, error)
	Raise func(ctx context.Context, level int) (bool, error)
	// Dissolve turns one back into stripes, if sets take more room than those by so many percent.
	Dissolve func(ctx context.Context, percent int64) (bool, error)
}

// Parts are what the job works with.
type Parts struct {
	DB        *meta.DB
	Store     *stripe.Store
	Rules     *tiering.Rules
	Losses    *content.Losses
	Scheduler *schedule.Scheduler
	Members   Members
	Sets      Sets
	Log       logrus.FieldLogger
	// Version changes whenever the metadata does.
	Version func() uint64
	// Unchecked counts the disks that may lack shards without anyone knowing.
	Unchecked func() int
	// Gathering reports whether room is short only because films are on their way home.
	Gathering func() bool
	// WakeBuyer asks for a step of the Buyer.
	WakeBuyer func()
	// TrashGain adds what each disk would gain without the trash, if its delta stripes were at a level.
	TrashGain func(gain map[disks.ID]int64, level int)
}

// Job gives spare parity back, and says how much new videos get. It does nothing in a pool without spare parity.
type Job struct {
	parts Parts
	tally *tally
	// drops counts the transactions that have dropped shards.
	drops atomic.Uint64
	// exhausted says that the last attempt to make room made none.
	exhausted atomic.Bool
	// wokenIn is when the Buyer was last woken. The lane's turn guards it.
	wokenIn state

	// mu lets one goroutine at a time give back. It comes after any lane's turn, and before the commits' locks.
	mu        sync.Mutex
	victims   videoOrder
	widener   widener
	neighbour schedule.NeighbourWatch
	// exhaustedIn is the state of the last attempt to make room.
	exhaustedIn state
	// announced is the level that the owner last had reason to believe in, or 0.
	announced int
}

// New returns the job. It must be made before anything changes the pool's stripes.
func New(parts Parts) *Job {
	j := &Job{parts: parts, tally: newTally(parts.DB, parts.Rules), victims: videoOrder{db: parts.DB, largestFirst: true}}
	parts.DB.WatchStripes(j.tally.changed) // an upgrade may turn spare parity on
	return j
}

func (j *Job) on() bool { return j.parts.Rules.HasSpareParity() }

// Start chooses the level for new videos, before the first is written. In a large pool the first Step does.
func (j *Job) Start() {
	const quick = 200 * time.Millisecond
	ctx, cancel := context.WithTimeout(j.parts.Scheduler.Life(), quick)
	defer cancel()
	if j.on() && j.tally.survey(ctx) == nil {
		j.mu.Lock()
		defer j.mu.Unlock()
		j.publish()
	}
}

// Step is part of schedule.Job.
func (j *Job) Step(ctx context.Context) (time.Duration, error) {
	if !j.on() {
		return schedule.Never, nil
	}
	j.mu.Lock()
	j.neighbour.Look(j.parts.Version(), j.parts.Store.Rooms(), j.parts.Scheduler.Room.Space().Shard)
	neighbourFills := j.neighbour.Waits()
	j.mu.Unlock()
	if !neighbourFills && j.parts.Gathering() {
		return Interval, nil
	}
	// A step is short, so that a writer who needs room does not wait behind it.
	for {
		if progress, err := j.giveBack(ctx); err != nil || !progress {
			j.wakeBuyer()
			if errors.Is(err, syscall.ENOSPC) {
				err = nil // the commits say so themselves
			}
			return Interval, err
		}
	}
}

// wakeBuyer does so once for each state of the pool in which there is something to buy.
func (j *Job) wakeBuyer() {
	if o := j.outlook(); o.buys() && j.stateOf(o) != j.wokenIn {
		j.wokenIn = j.stateOf(o)
		j.parts.WakeBuyer()
	}
}

// state changes whenever a step that got nowhere is worth another try.
type state struct {
	version uint64
	// room is in whole stripes, so that a few bytes of another program's make no difference.
	room  int64
	disks int
}

func (j *Job) stateOf(o outlook) state {
	return state{j.parts.Version(), o.space.Free / max(1, o.space.Stripe), len(o.disks)}
}

// Settle is part of schedule.Job.
func (j *Job) Settle(ctx context.Context) error {
	_, err := j.Step(ctx)
	return err
}

// Exists is part of schedule.Spare.
func (j *Job) Exists() bool {
	if !j.on() || j.exhausted.Load() {
		return false
	}
	_, exists := outlook{groups: j.tally.snapshot()}.highest()
	return exists
}

// GiveBack is part of schedule.Spare.
func (j *Job) GiveBack() bool {
	if !j.on() {
		return false
	}
	progress, err := j.giveBack(j.parts.Scheduler.Life())
	return progress && err == nil // the next Step meets the error again, and reports it
}

// Room returns what each disk would gain if every video were at its floor, as far as that can be had now.
func (j *Job) Room() map[disks.ID]int64 {
	if !j.on() || j.exhausted.Load() || j.diskMissing() {
		return nil
	}
	return j.outlook().gainAt(floor)
}

func (j *Job) diskMissing() bool {
	for _, m := range j.parts.Members.All() {
		if m.Role == meta.Active && !m.Disk.Writable() {
			return true
		}
	}
	return false
}

// publish tells writers the level, and the owner when it has fallen. The caller holds mu.
func (j *Job) publish() {
	o := j.outlook()
	j.parts.Rules.SetDeltaLevel(o.levelForNew())
	level := o.level()
	if level == j.announced {
		return
	}
	if level < j.announced && len(o.groups) > 0 {
		j.parts.Log.WithField("event", "protection-lowered").
			Warnf("the pool has given spare parity back to make room; "+
				"with no disk missing, videos now stay exact through a loss of %d, down from %d", level, j.announced)
	}
	j.announced = level
	j.parts.Losses.Changed() // so that the tiers' margins are counted again
}

// Report is what the owner sees of spare parity.
type Report struct {
	// Level is the least delta parity that videos have, or if there are none, would get.
	Level int
	// Headroom is how much more can be stored before Level falls. It is 0 at the floor.
	Headroom int64
	// Kept says that room is short, and that spare parity is kept all the same because a disk is missing.
	Kept bool
}

// Report touches no disk. known is false without spare parity, and until its stripes have been counted.
func (j *Job) Report() (r Report, known bool) {
	if !j.on() || !j.tally.isComplete() {
		return r, false
	}
	o := j.outlook()
	r.Level = o.level()
	if r.Level > j.parts.Rules.Scheme().DeltaParity {
		r.Headroom = max(0, o.freeAt(r.Level)-o.low())
	}
	_, hasSpare := o.highest()
	r.Kept = hasSpare && o.space.Free < o.low() && j.diskMissing()
	return r, true
}
