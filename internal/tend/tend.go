// Package tend puts a pool's background jobs together. Each job is a package below this one, and knows neither the
// pool nor the other jobs, except through what it is given here. To add one, write a schedule.Job and add it in Start.
package tend

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/census"
	"github.com/apprfs/apprfs/internal/tend/compact"
	"github.com/apprfs/apprfs/internal/tend/ffmpeg"
	"github.com/apprfs/apprfs/internal/tend/gather"
	"github.com/apprfs/apprfs/internal/tend/inventory"
	"github.com/apprfs/apprfs/internal/tend/purge"
	"github.com/apprfs/apprfs/internal/tend/reclaim"
	"github.com/apprfs/apprfs/internal/tend/regroup"
	"github.com/apprfs/apprfs/internal/tend/repair"
	"github.com/apprfs/apprfs/internal/tend/restored"
	"github.com/apprfs/apprfs/internal/tend/retier"
	"github.com/apprfs/apprfs/internal/tend/schedule"
	"github.com/apprfs/apprfs/internal/tend/scrub"
	"github.com/apprfs/apprfs/internal/tend/sketch"
	"github.com/apprfs/apprfs/internal/tend/spare"
	"github.com/apprfs/apprfs/internal/tend/temperature"
	"github.com/apprfs/apprfs/internal/tend/watch"
)

// Options configure the jobs.
type Options struct {
	// RepairDelay is how long a disk may be away before its shards are rebuilt on the others.
	RepairDelay time.Duration
	// ScrubEvery is the time between scrubs; a month by default.
	ScrubEvery time.Duration
	// Quiet is how long a file must go unchanged before it is moved to its tiers; five seconds by default.
	Quiet time.Duration
	// Spinning is as in schedule.Options.
	Spinning time.Duration
	Video    VideoOptions
	Heat     temperature.Options
	// Manual starts nothing in the background, so that work is done only on request.
	Manual bool
}

// VideoOptions configure sketches and restored videos.
type VideoOptions struct {
	// FullSketch gives each new sketch all of its 4%, whatever that adds with parity.
	Sketch, FullSketch bool
	// Cache bounds the restored copies in the state directory. With 0 none is made in the background.
	Cache int64
	// InPlace serves a restored copy at the video's own path.
	InPlace bool
}

// Jobs are the background jobs of one pool.
type Jobs struct {
	*schedule.Scheduler
	Census      *census.Census
	Repair      *repair.Job
	Spare       *spare.Job
	Retier      *retier.Job
	Temperature *temperature.Job
	Sketches    *sketch.Job
	Restored    *restored.Job
	FFmpeg      *ffmpeg.Runner
	Films       *gather.Tally

	pool      *pool.Pool
	inventory *inventory.Inventory
	compact   *compact.Job
	gather    *gather.Job
	tightener *regroup.Tightener
	dissolver *regroup.Dissolver
	reclaim   *reclaim.Reclaimer
	scrub     *scrub.Job
	purge     *purge.Job

	diskLane, spareLane, repairLane, heatLane, moveLane, videoLane *schedule.Lane
}

// Tender is the name under which the released API of package fs knows Jobs.
type Tender = Jobs

// Start begins to look after p.
func Start(p *pool.Pool, opts Options) *Jobs {
	opts.ScrubEvery = cmp.Or(opts.ScrubEvery, 30*24*time.Hour)
	opts.Quiet = cmp.Or(opts.Quiet, 5*time.Second)
	s := schedule.New(schedule.Options{
		Activity: p.Activity, Commits: p.Commits, Ledger: p.Ledger, Log: p.Log, ReadOnly: p.ReadOnly != "", Spinning: opts.Spinning,
	})
	j := &Jobs{Scheduler: s, pool: p}
	j.assembleRepair(opts)
	j.assembleSpare()
	j.assembleMoves(opts)
	j.assembleVideo(opts.Video)

	// This is the order of priority within each lane, and the order of a settle.
	s.Add(j.diskLane, schedule.Reads, watch.New(p.Members, j.inventory.Start))
	s.Add(j.spareLane, schedule.Writes, j.purge)
	s.Add(j.moveLane, schedule.Writes, schedule.OnSettle(j.reclaim.Deleted)) // so that nothing is repaired or moved in vain
	s.Add(j.spareLane, schedule.Writes, j.Spare)
	s.Add(j.repairLane, schedule.Reads, j.inventory)
	s.Add(j.repairLane, schedule.Writes, j.Repair)
	s.Add(j.repairLane, schedule.Writes, scrub.NewUrgent(j.scrub, p.Members.FailingDrives))
	s.Add(j.repairLane, schedule.Writes, j.scrub)
	s.Add(j.heatLane, schedule.Writes, j.Temperature)
	s.Add(j.moveLane, schedule.Writes, j.Retier)
	s.Add(j.moveLane, schedule.Writes, j.gather)
	s.Add(j.moveLane, schedule.Writes, j.tightener)
	s.Add(j.moveLane, schedule.Writes, j.compact)
	s.Add(j.videoLane, schedule.Writes, sketch.NewLost(j.Sketches, p.Losses))
	s.Add(j.videoLane, schedule.Reads, j.Restored)
	s.Add(j.videoLane, schedule.Writes, j.Sketches)
	s.Add(j.spareLane, schedule.Writes, schedule.OnSettle(j.Spare.Settle)) // the moves and sketches have taken room
	s.Add(j.repairLane, schedule.Writes, spare.NewBuyer(j.Spare))
	s.Add(j.moveLane, schedule.Writes, schedule.OnSettle(j.gather.Settle)) // a change of level brings partners, and room
	s.Add(j.moveLane, schedule.Writes, schedule.OnSettle(j.tightener.Settle))
	s.Add(j.moveLane, schedule.Writes, schedule.OnSettle(j.reclaim.Everything))
	s.Add(j.moveLane, schedule.Reads, j.Films)
	s.Add(j.diskLane, schedule.Reads, schedule.OnSettle(j.dropStalePages))
	s.Add(j.diskLane, schedule.Reads, j.Census)

	if p.ReadOnly == "" {
		j.resume()
	}
	if !opts.Manual {
		s.Start()
	}
	return j
}

// resume takes up what the last mount left undone.
func (j *Jobs) resume() {
	p := j.pool
	p.Gate.OnShortage(j.reclaim.MakeRoom)
	p.Ledger.CountSpare(j.SpareRoom)
	j.Spare.Start()
	j.Temperature.Start()
	err := p.DB.Update(func(tx *meta.Tx) error {
		p.Queue.Resume(tx)
		return nil
	})
	if err != nil {
		p.Log.WithError(err).Warn("policies could not be read")
	}
}

func (j *Jobs) dropStalePages(context.Context) error {
	j.pool.Playback.DropStale()
	return nil
}

// ServeVideos starts sketching and restoring, once the pool is mounted.
func (j *Jobs) ServeVideos(host ffmpeg.Host) {
	j.FFmpeg.SetHost(host)
	j.videoLane.Wake()
}

// Upgrade is Pool.Upgrade, after which the jobs take up the settings that it has decided.
func (j *Jobs) Upgrade() (pool.Upgrade, error) {
	defer j.spareLane.Wake()
	return j.pool.Upgrade()
}

// Scrub verifies all data, parity and metadata now, and mends what it can.
func (j *Jobs) Scrub(ctx context.Context) (report scrub.Report, err error) {
	ctx, done := j.Hurry(ctx)
	defer done()
	j.pool.Members.Check()
	err = j.repairLane.Do(ctx, func(ctx context.Context) (err error) {
		report, err = j.scrub.All(ctx)
		return err
	})
	return report, errors.Join(err, j.dropStalePages(ctx), j.Census.Settle(ctx))
}
