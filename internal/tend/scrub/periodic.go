package scrub

import (
	"context"
	"errors"
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/wake"
)

const (
	// periodicRate is the bytes a second, over all disks, that the periodic scrub reads.
	periodicRate = 100 << 20
	// stepBytes is how much it reads before it records its place and lets repair have a turn.
	stepBytes = 1 << 30
)

var errEnough = errors.New("enough for now")

// Step is part of schedule.Job. It does a part of the periodic scrub, if that is due or under way.
func (j *Job) Step(ctx context.Context) (time.Duration, error) {
	config, err := meta.Read(j.parts.DB, (*meta.Tx).Config)
	if err != nil {
		return 0, err
	}
	if config.ScrubFrom == 0 {
		// A last scrub that lies far in the future was dated by a wrong clock.
		if left := j.parts.Every - time.Since(config.Scrubbed); left > 0 && left < 2*j.parts.Every {
			return left, nil
		} else if _, err := j.scrubMetadata(ctx); err != nil {
			return 0, err
		}
	}
	next, scrubbed, err := j.scrubSome(ctx, config.ScrubFrom)
	switch {
	case err == nil:
		j.parts.Log.WithField("event", "scrub-finished").Info("the periodic scrub has finished")
		j.parts.Repair.Revisit() // stripes that were written narrow, around a busy disk, are widened now
		return j.parts.Every, j.recordPlace(0)
	case errors.Is(err, errEnough) && scrubbed == 0:
		return time.Second, nil
	case errors.Is(err, errEnough):
		err = nil
	}
	return 0, errors.Join(err, j.recordPlace(max(next, 1)))
}

// scrubSome stops with errEnough after a while, or when other work is waiting.
func (j *Job) scrubSome(ctx context.Context, from stripe.ID) (next stripe.ID, scrubbed int64, err error) {
	scheduler, repair := j.parts.Scheduler, j.parts.Repair
	task, err := j.beginTask(from)
	if err != nil {
		return from, 0, err
	}
	defer task.End()
	var report Report
	next = from
	seen := repair.DiskSummary()
	err = j.parts.DB.EachStripe(ctx, from, func(s meta.Stripe) error {
		if report.Bytes >= stepBytes || scheduler.Hurried() || repair.DiskSummary() != seen {
			return errEnough
		}
		began := time.Now()
		if err := j.scrubStripe(ctx, j.parts.Store.NewScrubber(), s.ID, &report); err != nil {
			return err
		}
		task.Advance(s.Spanned())
		next = s.ID + 1
		if err := repair.RepairFlawed(ctx); err != nil {
			return err
		}
		err := scheduler.GiveWay(ctx, began)
		wake.Sleep(ctx, time.Duration(s.Spanned())*time.Second/periodicRate-time.Since(began), nil)
		return err
	})
	return next, report.Stripes, err
}
