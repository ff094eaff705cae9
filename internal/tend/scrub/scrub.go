// Package scrub is the job that reads everything back, once a month or on request, to find damage while parity can
// still undo it. It shares a lane with repair, and has that mend what it finds.
package scrub

import (
	"context"
	"errors"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

// Report says what a scrub found.
type Report struct {
	Stripes int64 `json:"stripes"`
	Bytes   int64 `json:"bytes"`
	// Damaged counts shards; Mended, those of them that are whole again.
	Damaged int64 `json:"damaged_shards"`
	Mended  int64 `json:"mended_shards"`
	// Metadata counts the labels, journal copies and indexes that were mended.
	Metadata int `json:"mended_metadata"`
}

// Repairer is the repair job.
type Repairer interface {
	Run(context.Context) error
	RepairStripe(stripe.ID) (repaired int, err error)
	RepairFlawed(context.Context) error
	DiskSummary() string
	Revisit()
	OutlastHangs(ctx context.Context, step func() error) error
}

// Parts are what the job works with.
type Parts struct {
	DB        *meta.DB
	Store     *stripe.Store
	Losses    *content.Losses
	Scheduler *schedule.Scheduler
	Repair    Repairer
	Log       logrus.FieldLogger
	// ScrubLabels mends the damaged ones, and returns how many there were.
	ScrubLabels func() int
	// FindMissing looks for shards that the disks lack altogether.
	FindMissing func(context.Context) error
	// Every is the time between two scrubs.
	Every time.Duration
	// ReadOnly makes it only report.
	ReadOnly bool
}

// Job scrubs one pool. All its methods need the lane's turn.
type Job struct{ parts Parts }

// New returns the job.
func New(parts Parts) *Job { return &Job{parts} }

// Settle is part of schedule.Job. A scrub is no pending work.
func (j *Job) Settle(context.Context) error { return nil }

// All verifies all data, parity and metadata now, as fast as it can.
func (j *Job) All(ctx context.Context) (report Report, err error) {
	room := j.parts.Scheduler.Room
	if err := room.Commit(); err != nil {
		return report, err
	} else if err := j.parts.FindMissing(ctx); err != nil {
		return report, err
	}
	if report.Metadata, err = j.scrubMetadata(ctx); err != nil {
		return report, err
	}
	task, err := j.beginTask(0)
	if err != nil {
		return report, err
	}
	defer task.End()
	err = j.scrubStripes(ctx, task, &report)
	if err == nil && !j.parts.ReadOnly {
		err = errors.Join(j.recordPlace(0), room.Commit())
	}
	if err == nil {
		j.parts.Log.WithField("event", "scrub-finished").Infof("the scrub has finished; damaged shards: %d, of which repaired: %d",
			report.Damaged, report.Mended)
	}
	return report, err
}

// scrubStripes checks each stripe a few turns after it has told the scrubber to expect it.
func (j *Job) scrubStripes(ctx context.Context, task *schedule.Task, report *Report) error {
	const lookAhead = 8
	repair, scrubber := j.parts.Repair, j.parts.Store.NewScrubber()
	defer scrubber.Forget()
	var expected []meta.Stripe
	seen := repair.DiskSummary()
	scrubOldest := func() error {
		// A scrub takes hours, which the repair of a disk must not wait for.
		if now := repair.DiskSummary(); now != seen && !j.parts.ReadOnly {
			scrubber.Forget()
			if err := repair.Run(ctx); err != nil {
				return err
			}
			seen = now
		}
		s := expected[0]
		expected = expected[1:]
		task.Advance(s.Spanned())
		return errors.Join(j.scrubStripe(ctx, scrubber, s.ID, report), ctx.Err())
	}
	err := j.parts.DB.EachStripe(ctx, 0, func(s meta.Stripe) error {
		scrubber.Expect(s.Record)
		expected = append(expected, s)
		if len(expected) <= lookAhead {
			return nil
		}
		return scrubOldest()
	})
	for err == nil && len(expected) > 0 {
		err = scrubOldest()
	}
	return err
}

func (j *Job) scrubMetadata(ctx context.Context) (mended int, err error) {
	err = j.parts.Repair.OutlastHangs(ctx, func() error {
		if j.parts.ReadOnly {
			_, err := j.parts.DB.Verify()
			return err
		}
		copies, err := j.parts.DB.Scrub()
		if copies > 0 {
			j.parts.Log.WithField("event", "corruption").Warnf("damaged copies of the journal or the index were repaired: %d", copies)
		}
		mended += copies + j.parts.ScrubLabels()
		return err
	})
	return mended, err
}

func (j *Job) beginTask(from stripe.ID) (*schedule.Task, error) {
	c, err := meta.Read(j.parts.DB, (*meta.Tx).Counters)
	if err != nil {
		return nil, err
	}
	var total int64
	for _, tier := range c.Tiers {
		total += tier.Stored
	}
	done := float64(total) * float64(from) / float64(max(from, c.NextStripe))
	return j.parts.Scheduler.Progress.Begin("scrub", int64(done), total), nil
}

func (j *Job) scrubStripe(ctx context.Context, scrubber *stripe.Scrubber, id stripe.ID, report *Report) error {
	before := *report
	return j.parts.Repair.OutlastHangs(ctx, func() error {
		// Of an earlier try, only what it mended counts: the rest is found again.
		report.Stripes, report.Bytes = before.Stripes, before.Bytes
		report.Damaged = before.Damaged + report.Mended - before.Mended
		return j.tryStripe(scrubber, id, report)
	})
}

func (j *Job) tryStripe(scrubber *stripe.Scrubber, id stripe.ID, report *Report) error {
	store := j.parts.Store
	release := store.Hold()
	s, err := j.parts.DB.Stripe(id)
	if err != nil || !s.Placed() {
		release()
		return err
	}
	known := len(store.Flaws(s.Record))
	err = scrubber.Scrub(s.Record)
	release()
	found := len(store.Flaws(s.Record))
	report.Stripes++
	report.Bytes += s.Spanned()
	report.Damaged += int64(found)
	if known > 0 {
		j.parts.Losses.Changed()
	}
	switch {
	case err != nil || known+found == 0 || j.parts.ReadOnly:
		return err
	case found == 0:
		return j.parts.Scheduler.Room.Update(func(tx *meta.Tx) error {
			tx.SetFlaws(s.Record, nil)
			return nil
		})
	}
	mended, err := j.parts.Repair.RepairStripe(id)
	report.Mended += int64(mended)
	return err
}

// recordPlace records where the scrub goes on, or with 0 that it has ended.
func (j *Job) recordPlace(next stripe.ID) error {
	return j.parts.Scheduler.Room.Update(func(tx *meta.Tx) error {
		config := tx.Config()
		config.ScrubFrom = next
		if next == 0 {
			config.Scrubbed = time.Now().UTC()
		}
		tx.SetConfig(config)
		return nil
	})
}
