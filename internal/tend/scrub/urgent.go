package scrub

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

// Urgent is the job that scrubs the stripes with a shard on a failing drive, those with the least parity left first.
// Once the drive has died, a hidden flaw in their other shards could be past repair. It keeps its place in memory, so
// each mount with a failing drive begins anew.
type Urgent struct {
	scrub   *Job
	failing func() map[disks.ID]bool
	// covered holds the disks whose stripes have been scrubbed, or are being.
	covered map[disks.ID]bool
	// round is nil while there is nothing to do.
	round *urgentRound
}

// urgentRound walks the stripes once for each margin, from the least.
type urgentRound struct {
	task *schedule.Task
	// margins are those that are still to be scrubbed, and next is the place within the first.
	margins []int
	next    stripe.ID
	report  Report
}

// NewUrgent returns the job. It belongs in the lane of scrub, ahead of it.
func NewUrgent(scrub *Job, failing func() map[disks.ID]bool) *Urgent {
	return &Urgent{scrub: scrub, failing: failing}
}

// Settle is part of schedule.Job. A scrub is no pending work.
func (u *Urgent) Settle(context.Context) error { return nil }

// Step is part of schedule.Job.
func (u *Urgent) Step(ctx context.Context) (time.Duration, error) {
	if now := u.failing(); !maps.Equal(now, u.covered) {
		if err := u.begin(ctx, now); err != nil {
			return 0, err
		}
	}
	for u.round != nil && len(u.round.margins) > 0 {
		before := u.round.report.Stripes
		switch err := u.scrubSome(ctx); {
		case errors.Is(err, errEnough) && u.round.report.Stripes == before:
			return time.Second, nil
		case errors.Is(err, errEnough):
			return 0, nil
		case err != nil:
			return 0, err
		}
		u.round.margins = u.round.margins[1:]
		u.round.next = 0
	}
	if u.round != nil {
		u.scrub.parts.Log.WithField("event", "scrub-finished").Infof(
			"what depends on a failing drive has been scrubbed; damaged shards: %d, of which repaired: %d",
			u.round.report.Damaged, u.round.report.Mended)
		u.end()
	}
	return schedule.Never, nil
}

func (u *Urgent) end() {
	if u.round != nil {
		u.round.task.End()
		u.round = nil
	}
}

// begin starts a round if a further drive is failing, and ends the one under way if none is any more.
func (u *Urgent) begin(ctx context.Context, failing map[disks.ID]bool) error {
	further := false
	for id := range failing {
		further = further || !u.covered[id]
	}
	if further || len(failing) == 0 {
		u.end()
	}
	if !further {
		u.covered = failing
		return nil
	}
	var total int64
	margins := map[int]bool{}
	err := u.scrub.parts.DB.EachStripe(ctx, 0, func(s meta.Stripe) error {
		if dependsOn(s, failing) {
			total += s.Spanned()
			margins[u.margin(s)] = true
		}
		return nil
	})
	if err != nil {
		return err
	}
	u.covered = failing
	if len(margins) > 0 {
		task := u.scrub.parts.Scheduler.Progress.Begin("scrub for a failing drive", 0, total)
		u.round = &urgentRound{task: task, margins: slices.Sorted(maps.Keys(margins))}
	}
	return nil
}

func dependsOn(s meta.Stripe, failing map[disks.ID]bool) bool {
	return slices.ContainsFunc(s.Disks, func(id disks.ID) bool { return failing[id] })
}

// margin is how many disks the stripe could lose after the failing ones.
func (u *Urgent) margin(s meta.Stripe) int {
	failing, margin := u.failing(), s.Code.Tolerance()
	for _, id := range s.Disks {
		if failing[id] {
			margin--
		}
	}
	return margin
}

// scrubSome goes on with the first margin. It stops with errEnough after a while, or when other work is waiting.
func (u *Urgent) scrubSome(ctx context.Context) error {
	parts, round := u.scrub.parts, u.round
	seen, enough := parts.Repair.DiskSummary(), round.report.Bytes+stepBytes
	return parts.DB.EachStripe(ctx, round.next, func(s meta.Stripe) error {
		if !dependsOn(s, u.covered) || u.margin(s) != round.margins[0] {
			return nil
		} else if round.report.Bytes >= enough || parts.Scheduler.Hurried() || parts.Repair.DiskSummary() != seen {
			return errEnough
		}
		began := time.Now()
		if err := u.scrub.scrubStripe(ctx, parts.Store.NewScrubber(), s.ID, &round.report); err != nil {
			return err
		}
		round.task.Advance(s.Spanned())
		round.next = s.ID + 1
		return parts.Scheduler.GiveWay(ctx, began)
	})
}
