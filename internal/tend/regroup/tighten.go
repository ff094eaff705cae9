package regroup

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/packing"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

const (
	// Thrift is how many bytes may be written to free one, while nobody waits for the room.
	Thrift = 8
	// quiet is how long the pool must go unchanged before it is tightened: one delete is often followed by more.
	quiet = 10 * time.Second
	// onBusyPool is how often it is tightened regardless.
	onBusyPool = time.Minute
)

// The goals of tightening.
const (
	tidy goal = iota
	freeDeleted
	needRoom
	needRoomWithoutDisk
)

// Tightener is the job that frees room by making sets full: it drops their deleted members, and merges narrow ones.
type Tightener struct {
	parts Parts
	// Steps that may have the very last room are planned apart. That others have failed for lack of it says nothing of them.
	modest, pressing writer
	// clean is one more than DB.DeadMembers was when no set was last found to name one, or 0.
	clean atomic.Uint64
	// last is when Step last finished its work. The lane's turn guards it.
	last time.Time
}

// writer is a queue, and the way in which its steps are carried out.
type writer struct {
	queue
	write func(Step) error
}

// NewTightener returns the job.
func NewTightener(parts Parts) *Tightener {
	t := &Tightener{parts: parts, last: time.Now()}
	t.modest.write, t.pressing.write = parts.Write, t.writeToFree
	return t
}

// Step is part of schedule.Job. It works for a few seconds, and then lets the lane's other jobs have a turn.
func (t *Tightener) Step(ctx context.Context) (time.Duration, error) {
	scheduler := t.parts.Scheduler
	if wait := scheduler.UntilQuiet(quiet); wait > 0 && time.Since(t.last) < onBusyPool {
		return wait, nil
	}
	for began := time.Now(); time.Since(began) < 5*time.Second; {
		stepped := time.Now()
		if !scheduler.DisksAwake() {
			return schedule.Never, nil
		} else if progress, err := t.advance(ctx, tidy, &t.modest); err != nil || !progress {
			t.last = time.Now()
			return schedule.Never, err
		} else if err := scheduler.GiveWay(ctx, stepped); err != nil {
			return 0, err
		}
	}
	return 0, nil
}

// Settle is part of schedule.Job.
func (t *Tightener) Settle(ctx context.Context) error {
	g := tidy
	if t.parts.diskLeaves() {
		g = freeDeleted // what is on that disk may need the room
	}
	for {
		if progress, err := t.advance(ctx, g, &t.pressing); err != nil || !progress {
			return err
		}
	}
}

// Erase is Settle, and fails if some set still names a deleted member.
func (t *Tightener) Erase(ctx context.Context) error {
	if err := t.Settle(ctx); err != nil {
		return err
	}
	return t.parts.eachSet(ctx, func(set meta.Stripe) error {
		if slices.ContainsFunc(set.Members, func(m stripe.Member) bool { return !m.Live }) {
			return errors.New("deleted films still guard others; make sure that apprfs status says healthy, and try again")
		}
		return nil
	})
}

// Widen takes one step for package spare, whatever it costs to write, and reports whether it did.
func (t *Tightener) Widen(ctx context.Context) (progress bool, err error) {
	return t.advance(ctx, needRoom, &t.modest)
}

// FreeDeleted takes one step if some set names a deleted member, and reports whether it did. Otherwise it is quick.
func (t *Tightener) FreeDeleted(ctx context.Context) (progress bool, err error) {
	if t.clean.Load() == t.parts.DB.DeadMembers()+1 {
		return false, nil
	}
	return t.advance(ctx, freeDeleted, &t.modest)
}

// MakeRoom is for a writer who has run out. It stops once there is some, and reports whether it did anything.
func (t *Tightener) MakeRoom(ctx context.Context) (progress bool, err error) {
	room := t.parts.Scheduler.Room
	for before := room.Space(); ; progress = true {
		if more, err := t.advance(ctx, needRoom, &t.pressing); err != nil || !more {
			return progress, err
		} else if err := room.Reclaim(); err != nil || room.Space().Free >= before.Free+before.Stripe {
			return true, err
		}
	}
}

// writeToFree lets a step that drops a deleted member have the very last room.
func (t *Tightener) writeToFree(step Step) error {
	err := t.parts.Write(step)
	if !errors.Is(err, syscall.ENOSPC) || step.Base.Need != packing.Holed || len(step.Members) > step.Own {
		return err
	}
	step.Depth = stripe.Reserve
	return t.parts.Scheduler.Room.WriteToFree(func() error { return t.parts.write(step) })
}

func (t *Tightener) advance(ctx context.Context, g goal, w *writer) (progress bool, err error) {
	plan := func(ctx context.Context) ([]Step, error) { return t.plan(ctx, g) }
	if t.parts.DiskMissing() || t.parts.diskLeaves() {
		// A missing disk may return, and sets that were made without it would have to be widened again. Those with a
		// shard on one that leaves are no partners.
		if g == tidy {
			return false, nil
		}
		g, plan = needRoomWithoutDisk, t.planWithoutMerging
	}
	return w.advance(ctx, t.parts, g, plan, func(step Step) error {
		err := w.write(step)
		if Passable(err) && step.Base.Need == packing.Holed && len(step.Members) > step.Own {
			return w.write(step.ownOnly())
		}
		return err
	})
}

func (t *Tightener) plan(ctx context.Context, g goal) (steps []Step, err error) {
	p, thrift := t.parts, int64(0)
	var judge func(meta.Stripe, *Kind, *packing.Group)
	if g != needRoom {
		thrift = Thrift
		// A set that is narrow only from giving parity back is left to package spare, which may yet buy it again.
		keyWidth := p.Width(p.Rules.Scheme().Parity)
		judge = func(s meta.Stripe, _ *Kind, group *packing.Group) {
			if group.Need == packing.Loose && len(group.Members) >= keyWidth && p.Rules.MayHaveSpare(s) {
				group.Need = packing.Tight
			}
		}
	}
	dead := p.DB.DeadMembers()
	stock, err := p.takeStock(ctx, judge)
	if err != nil {
		return nil, err
	} else if stock.holed == 0 {
		t.clean.Store(dead + 1)
	}
	if stock.holed == 0 && g == freeDeleted {
		return nil, nil
	}
	for _, kind := range Kinds(stock.Groups) {
		for _, step := range packing.Pack(stock.Groups[kind], p.Shape(kind, thrift)).Steps {
			steps = append(steps, Step{Kind: kind, Step: step, Depth: stripe.Workspace})
		}
	}
	return steps, nil
}

// planWithoutMerging frees the deleted members on the disks that work, each set by itself.
func (t *Tightener) planWithoutMerging(ctx context.Context) (steps []Step, err error) {
	p, working := t.parts, t.parts.Store.Rooms()
	err = p.eachSet(ctx, func(s meta.Stripe) error {
		var frees int64
		for i, disk := range s.Disks {
			if _, works := working[disk]; works && (i >= len(s.Members) || !s.Members[i].Live) {
				frees += s.SizeOf(i)
			}
		}
		step := alone(p.groupOf(s))
		takes := int64(s.Code.Parity) * stripe.HomeShardSize(step.Longest())
		if len(steps) < window && step.Base.Need == packing.Holed && frees >= takes && p.Store.Health(s.Record).Margin() >= 0 {
			steps = append(steps, Step{Kind: kindOf(s), Step: step, Depth: stripe.Workspace})
		}
		return nil
	})
	return steps, err
}

// alone returns the step that gives a group's members a set of their own.
func alone(g packing.Group) packing.Step {
	step := packing.Step{Members: g.Members, Own: len(g.Members), Base: g, Frees: g.Frees}
	for range g.Members {
		step.From = append(step.From, g.Set)
	}
	return step
}
