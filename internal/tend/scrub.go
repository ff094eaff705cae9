package tend

import (
	"context"
	"errors"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

const (
	// scrubRate is the bytes a second, over all disks, that the monthly scrub reads.
	scrubRate = 100 << 20
	// scrubStep is how much it reads before it notes its place and lets repair have a turn.
	scrubStep = 1 << 30
	// scrubTries is how often one stripe may hang a drive before the scrub goes on.
	scrubTries = 4
)

var errEnough = errors.New("enough for now")

// ScrubReport says what a scrub found.
type ScrubReport struct {
	Stripes int64 `json:"stripes"`
	Bytes   int64 `json:"bytes"`
	// Damaged counts shards; Mended, those of them that are whole again.
	Damaged int64 `json:"damaged_shards"`
	Mended  int64 `json:"mended_shards"`
	// Metadata counts the labels, journal copies and indexes that were mended.
	Metadata int `json:"mended_metadata"`
}

// Scrub verifies all data, parity and metadata now, and mends what it can.
func (t *Tender) Scrub(ctx context.Context) (report ScrubReport, err error) {
	ctx, done := t.hurry(ctx)
	defer done()
	p := t.pool
	p.Members.Check()
	defer t.census.fresh(t)
	defer p.DropStale()
	t.mendMu.Lock()
	defer t.mendMu.Unlock()
	if err := errors.Join(ctx.Err(), p.Commit()); err != nil {
		return report, err
	}
	if err := t.inventory.finish(ctx); err != nil {
		return report, err
	}
	if report.Metadata, err = t.scrubMetadata(ctx); err != nil {
		return report, err
	}
	work, err := t.beginScrub(0)
	if err != nil {
		return report, err
	}
	defer work.end()
	seen := t.disksNow(false).summary
	err = t.eachStripe(ctx, 0, func(s meta.Stripe) error {
		// A scrub takes hours, which the repair of a disk must not wait for.
		if now := t.disksNow(false).summary; now != seen && p.ReadOnly == "" {
			if err := t.mendLocked(ctx, false); err != nil {
				return err
			}
			seen = now
		}
		work.advance(s.Stored())
		return t.scrubStripe(ctx, s.ID, &report)
	})
	if err == nil && p.ReadOnly == "" {
		err = errors.Join(t.noteScrub(0), p.Commit())
	}
	if err == nil {
		p.Log.WithField("event", "scrub-finished").Infof("the scrub has finished; damaged shards: %d, of which mended: %d",
			report.Damaged, report.Mended)
	}
	return report, err
}

// outlastHangs runs a step of a scrub again whenever a bad sector has hung a drive during it and the drive is back,
// so that the scrub does not go on without that disk. The disk remembers the sector, and does not try it again.
func outlastHangs(ctx context.Context, set *members.Set, step func() error) (err error) {
	for range scrubTries {
		var present []*disks.Disk
		for _, m := range set.All() {
			if m.Disk.Readable() {
				present = append(present, m.Disk)
			}
		}
		if err = step(); !set.AwaitStuck(ctx, present) {
			break
		}
	}
	return err
}

func (t *Tender) scrubMetadata(ctx context.Context) (mended int, err error) {
	err = outlastHangs(ctx, t.pool.Members, func() error {
		more, err := t.scrubMetadataOnce()
		mended += more
		return err
	})
	return mended, err
}

func (t *Tender) scrubMetadataOnce() (mended int, err error) {
	if t.pool.ReadOnly != "" {
		_, err := t.pool.DB.Verify()
		return 0, err
	}
	if mended, err = t.pool.DB.Scrub(); mended > 0 {
		t.pool.Log.WithField("event", "corruption").Warnf("damaged copies of the journal or the index were mended: %d", mended)
	}
	return mended + t.pool.Members.ScrubLabels(), err
}

func (t *Tender) beginScrub(from stripe.ID) (*task, error) {
	c, err := view(t.pool, (*meta.Tx).Counters)
	if err != nil {
		return nil, err
	}
	var total int64
	for _, tier := range c.Tiers {
		total += tier.Stored
	}
	return t.progress.begin("scrub", int64(float64(total)*float64(from)/float64(max(from, c.NextStripe))), total), nil
}

func (t *Tender) scrubStripe(ctx context.Context, id stripe.ID, report *ScrubReport) error {
	before := *report
	return outlastHangs(ctx, t.pool.Members, func() error {
		// Of an earlier try, only what it mended counts: the rest is found again.
		report.Stripes, report.Bytes = before.Stripes, before.Bytes
		report.Damaged = before.Damaged + report.Mended - before.Mended
		return t.scrubStripeOnce(id, report)
	})
}

func (t *Tender) scrubStripeOnce(id stripe.ID, report *ScrubReport) error {
	p := t.pool
	release := p.Store.Hold()
	s, err := view(p, func(tx *meta.Tx) meta.Stripe {
		s, _ := tx.Stripe(id)
		return s
	})
	if err != nil || !s.Placed() {
		release()
		return err
	}
	known := len(p.Store.Flaws(s.Record))
	err = p.Store.Scrub(s.Record)
	release()
	found := p.Store.Flaws(s.Record)
	report.Stripes, report.Bytes, report.Damaged = report.Stripes+1, report.Bytes+s.Stored(), report.Damaged+int64(len(found))
	if known > 0 {
		p.LossChanged()
	}
	if err != nil || known+len(found) == 0 || p.ReadOnly != "" {
		return err
	} else if len(found) == 0 {
		return p.Update(func(tx *meta.Tx) error { tx.SetFlaws(id, nil); return nil })
	}
	before := t.mended.Load()
	err = t.repair(id, t.disksNow(false), false)
	report.Mended += t.mended.Load() - before
	return err
}

// noteScrub records where the scrub goes on, or with 0 that it has ended.
func (t *Tender) noteScrub(next stripe.ID) error {
	return t.pool.Update(func(tx *meta.Tx) error {
		config := tx.Config()
		if config.ScrubFrom = next; next == 0 {
			config.Scrubbed = time.Now().UTC()
		}
		tx.SetConfig(config)
		return nil
	})
}

// scrubSome does a step of the periodic scrub if one is due, and returns how long to wait for the next, up to idle.
func (t *Tender) scrubSome(idle time.Duration) (wait time.Duration, err error) {
	t.mendMu.Lock()
	defer t.mendMu.Unlock()
	config, err := view(t.pool, (*meta.Tx).Config)
	// A last scrub that lies far in the future was dated by a wrong clock.
	left := t.opts.ScrubEvery - time.Since(config.Scrubbed)
	if err != nil || config.ScrubFrom == 0 && left > 0 && left < 2*t.opts.ScrubEvery {
		return min(idle, left), err
	}
	if config.ScrubFrom == 0 {
		if _, err := t.scrubMetadata(t.life); err != nil {
			return idle, err
		}
	}
	work, err := t.beginScrub(config.ScrubFrom)
	if err != nil {
		return idle, err
	}
	defer work.end()
	var report ScrubReport
	next, state := config.ScrubFrom, t.disksNow(false)
	err = t.eachStripe(t.life, next, func(s meta.Stripe) error {
		if report.Bytes >= scrubStep || t.waiting.Load() > 0 || t.disksNow(false).summary != state.summary {
			return errEnough
		}
		began := time.Now()
		if err := t.scrubStripe(t.life, s.ID, &report); err != nil {
			return err
		}
		work.advance(s.Stored())
		next = s.ID + 1
		if err := t.mendFlawed(t.life, state, false); err != nil {
			return err
		}
		err := t.giveWay(t.life, began)
		sleep(t.life, time.Duration(s.Stored())*time.Second/scrubRate-time.Since(began), nil)
		return err
	})
	switch {
	case err == nil:
		t.pool.Log.WithField("event", "scrub-finished").Info("the periodic scrub has finished")
		t.mendedAs = "" // stripes that were written narrow, around a busy disk, are widened now
		return min(idle, t.opts.ScrubEvery), t.noteScrub(0)
	case errors.Is(err, errEnough) && report.Stripes == 0:
		return time.Second, nil
	case errors.Is(err, errEnough):
		err = nil
	}
	return 0, errors.Join(err, t.noteScrub(max(next, 1)))
}
