package tend

import (
	"context"
	"errors"
	"time"

	"github.com/apprfs/apprfs/internal/pool/writeback"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/census"
	"github.com/apprfs/apprfs/internal/tend/compact"
	"github.com/apprfs/apprfs/internal/tend/ffmpeg"
	"github.com/apprfs/apprfs/internal/tend/gather"
	"github.com/apprfs/apprfs/internal/tend/inventory"
	"github.com/apprfs/apprfs/internal/tend/mover"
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
	"github.com/apprfs/apprfs/internal/tend/sweep"
	"github.com/apprfs/apprfs/internal/tend/temperature"
	"github.com/apprfs/apprfs/internal/tend/watch"
	"github.com/apprfs/apprfs/internal/wake"
)

func (j *Jobs) moverParts() mover.Parts {
	p := j.pool
	return mover.Parts{DB: p.DB, Store: p.Store, Rules: p.Rules, Files: p.Files, Scheduler: j.Scheduler}
}

func (j *Jobs) regroupParts() regroup.Parts {
	return regroup.Parts{Parts: j.moverParts(), Members: j.pool.Members}
}

// assembleRepair makes the jobs that look after the disks and their shards.
func (j *Jobs) assembleRepair(opts Options) {
	p := j.pool
	j.diskLane = j.NewLane(schedule.Timing{Rest: watch.WhileAway})
	j.repairLane = j.NewLane(schedule.Timing{
		WakeOn:  []*wake.Event{&p.Disks.RepairDue},
		Failure: "repair is held up", Backoff: 2 * time.Second, Retry: time.Minute,
	})
	j.inventory = inventory.New(j.Life(), inventory.Parts{DB: p.DB, Store: p.Store, Members: p.Members, Log: p.Log, Created: p.Created})
	j.Census = census.New(j.Life(), census.Parts{
		DB: p.DB, Store: p.Store, Rules: p.Rules, Files: p.Files, Losses: p.Losses, Members: p.Members,
		Version: p.Changes.Version, Unchecked: j.inventory.Unchecked,
	})
	sweeper := sweep.Sweeper{DB: p.DB, Store: p.Store, Losses: p.Losses, Room: j.Room, Members: p.Members}
	j.Repair = repair.New(repair.Parts{
		Parts: j.moverParts(), Lane: j.repairLane, Members: p.Members, Inventory: j.inventory, Losses: p.Losses, Log: p.Log,
		Unswept: &p.Disks.Unswept, Sweep: sweeper.Sweep, Delay: opts.RepairDelay, TrashStored: p.Trash.Stored,
		Shrink: func(ctx context.Context) (bool, error) { return j.reclaim.Shrink(ctx) },
	})
	j.scrub = scrub.New(scrub.Parts{
		DB: p.DB, Store: p.Store, Losses: p.Losses, Scheduler: j.Scheduler, Repair: j.Repair, Log: p.Log,
		ScrubLabels: p.Members.ScrubLabels, FindMissing: j.inventory.Finish, Every: opts.ScrubEvery, ReadOnly: p.ReadOnly != "",
	})
}

// assembleSpare makes the jobs that give back the room of the trash and of spare parity. They have a lane to themselves,
// since writers wait for them.
func (j *Jobs) assembleSpare() {
	p := j.pool
	j.spareLane = j.NewLane(schedule.Timing{Failure: "the room of the trash or of spare parity could not be given back", Backoff: 10 * time.Second})
	j.tightener, j.dissolver = regroup.NewTightener(j.regroupParts()), regroup.NewDissolver(j.regroupParts())
	j.Spare = spare.New(spare.Parts{
		DB: p.DB, Store: p.Store, Rules: p.Rules, Losses: p.Losses, Scheduler: j.Scheduler, Members: p.Members, Log: p.Log,
		Version: p.Changes.Version, Unchecked: j.inventory.Unchecked, WakeBuyer: j.repairLane.Wake, TrashGain: p.Trash.AddGain,
		Sets: spare.Sets{
			FreeDeleted: j.tightener.FreeDeleted,
			Widen:       j.tightener.Widen, Raise: regroup.NewRaiser(j.regroupParts()).Raise, Dissolve: j.dissolver.Dissolve,
		},
		Gathering: func() bool { return j.gather.HoldsRoom() },
	})
	j.purge = purge.New(purge.Parts{
		Bin: p.Trash, Store: p.Store, Scheduler: j.Scheduler, Delete: p.Commits.Delete, AwaitDeletes: p.Commits.DeletesWaiting,
		FreeSets: j.tightener.FreeDeleted, Checkpoint: p.Commits.Checkpoint, Version: p.Changes.Version, ChangedWithin: p.Activity.ChangedWithin,
	})
	j.Room.Spare, j.Room.Trash = j.Spare, j.purge
}

// assembleMoves makes the jobs that decide where files belong, and move them there.
func (j *Jobs) assembleMoves(opts Options) {
	p := j.pool
	j.Temperature = temperature.New(temperature.Parts{
		DB: p.DB, Rules: p.Rules, Queue: p.Queue, Pages: p.Pages, Uses: p.Uses, Scheduler: j.Scheduler, Log: p.Log,
		HotRoom: p.Ledger.HotRoom, StateDir: p.StateDir, MostFiles: p.Memory.HeatFiles(),
	}, opts.Heat)
	j.heatLane = j.NewLane(schedule.Timing{Rest: j.Temperature.Interval(), RestFirst: true, Failure: "files could not be ranked by heat"})
	j.moveLane = j.NewLane(schedule.Timing{
		WakeOn: []*wake.Event{&p.Commits.Committed, &p.Queue.Grown}, Rest: time.Second,
		Failure: "data could not be moved to its tier", Backoff: time.Minute,
	})
	j.compact = compact.New(j.moverParts())
	j.Retier = retier.New(retier.Parts{
		Parts: j.moverParts(), Queue: p.Queue, Watches: p.Watches, Losses: p.Losses, Joiner: p.Joiner, Streams: p.Ingest, Log: p.Log,
		HotRoom: p.Ledger.HotRoom, CoolIfFull: j.Temperature.CoolIfFull, Compactor: j.compact, Shelve: p.Trash.Shelve,
		Quiet: opts.Quiet, InlineLimit: writeback.MaxInline / 8,
	})
	j.gather = gather.New(gather.Parts{
		Parts: j.regroupParts(), IsOpenForWriting: p.Activity.IsOpenForWriting, FailingDrives: p.Members.FailingDrives,
		Tidy: j.tidy, Quiet: 6 * opts.Quiet,
	})
	j.Films = gather.NewTally(p.DB)
	p.Info.Extend(j.gather.Describe)
	j.reclaim = reclaim.New(reclaim.Parts{
		DB: p.DB, Scheduler: j.Scheduler, Lane: j.moveLane, Tidy: j.tidy, Checkpoint: p.Commits.Checkpoint,
		Moves: []func(context.Context) (bool, error){
			j.tightener.MakeRoom, j.Retier.MoveAll, j.compact.All, j.Spare.WidenOthers, j.compact.Short, j.dissolver.MakeRoom,
		},
	})
}

// tidy frees the dead bytes of stripes and sets. The caller has the turn of the moves' lane.
func (j *Jobs) tidy(ctx context.Context) error {
	// Sets go first, since compaction that lacks room takes spare parity. It may empty members in its turn.
	if err := errors.Join(j.tightener.Settle(ctx), j.Room.Reclaim()); err != nil {
		return err
	} else if _, err := j.compact.Sparse(ctx); err != nil && !errors.Is(err, stripe.ErrFull) {
		return err
	}
	return j.tightener.Settle(ctx)
}

// assembleVideo makes the jobs that run ffmpeg.
func (j *Jobs) assembleVideo(opts VideoOptions) {
	p := j.pool
	j.videoLane = j.NewLane(schedule.Timing{
		WakeOn: []*wake.Event{&p.Commits.Committed, &p.Losses.NewEra}, Rest: time.Second, RestFirst: true, Yields: true,
		Failure: "videos could not be sketched or restored", Backoff: 10 * time.Minute,
	})
	j.FFmpeg = ffmpeg.New(p.DB, p.Files, p.Memory.Pictures())
	j.Restored = restored.New(restored.Parts{
		DB: p.DB, Files: p.Files, Losses: p.Losses, Videos: p.Playback, FFmpeg: j.FFmpeg, Scheduler: j.Scheduler, Lane: j.videoLane, Log: p.Log,
		Version: p.Changes.Version, Damaged: j.Census.Damaged, CheckDisks: p.Members.Check, Adopt: p.Adopt,
		ReadOnly: p.ReadOnly, StateDir: p.StateDir, CacheLimit: opts.Cache, InPlace: opts.InPlace,
	})
	j.Sketches = sketch.New(sketch.Parts{
		Parts: j.moverParts(), FFmpeg: j.FFmpeg, Log: p.Log, Version: p.Changes.Version, On: opts.Sketch, Full: opts.FullSketch,
		Interrupt: j.Restored.HasWork,
		Tidy: func(ctx context.Context) error {
			return errors.Join(j.moveLane.Do(ctx, j.Retier.Settle), j.moveLane.Do(ctx, j.compact.Settle))
		},
	})
	p.Info.Extend(j.Sketches.Describe)
	p.Info.Extend(j.Restored.Describe)
}
