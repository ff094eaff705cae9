// Package tend does a pool's background work. One worker sorts data into its tiers and compacts; another
// follows the disks, repairs, sweeps and scrubs. Both go by what the metadata says, so they resume after a crash.
package tend

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// DefaultRepairDelay outlasts a reboot of an enclosure, or a cable being pushed back in.
const DefaultRepairDelay = 10 * time.Minute

// Options configure a Tender.
type Options struct {
	// RepairDelay is how long a disk may be away before its shards are rebuilt on the others.
	RepairDelay time.Duration
	// ScrubEvery is the time between scrubs; a month by default.
	ScrubEvery time.Duration
	// Quiet is how long a file must go unchanged before it is sorted; five seconds by default.
	Quiet time.Duration
	Video VideoOptions
	Heat  HeatOptions
	// Manual starts no workers, so that only Settle and Scrub do anything.
	Manual bool
}

// Tender looks after one pool.
type Tender struct {
	pool    *pool.Pool
	opts    Options
	life    context.Context
	end     context.CancelFunc
	workers sync.WaitGroup
	// waiting counts those who wait for the work, during which it does not give way to other I/O.
	waiting atomic.Int32

	// writing is shared from a stripe's first shard until it is recorded, and exclusive while a sweep judges shards.
	writing sync.RWMutex

	cramped atomic.Int64
	sortMu  sync.Mutex
	stuck   map[meta.Ino]uint64 // files with lost bytes, and the era in which that was found

	mendMu    sync.Mutex
	mendedAs  string // the state of the disks at the last full pass
	mended    atomic.Int64
	repairing stripeLocks

	inventory *inventory
	census    censusTaker
	progress  progress
	video     videoWorker
	heat      heatWorker
}

// Start begins to look after p.
func Start(p *pool.Pool, opts Options) *Tender {
	opts.ScrubEvery, opts.Quiet = cmp.Or(opts.ScrubEvery, 30*24*time.Hour), cmp.Or(opts.Quiet, 5*time.Second)
	t := &Tender{pool: p, opts: opts, stuck: map[meta.Ino]uint64{}}
	t.life, t.end = context.WithCancel(context.Background())
	t.inventory = newInventory(t.life, p)
	if p.ReadOnly == "" {
		p.OnShortage(t.relieve)
	}
	t.startVideo()
	t.startHeat()
	if !opts.Manual {
		t.workers.Go(t.mendLoop)
		if p.ReadOnly == "" {
			t.workers.Go(t.sortLoop)
		}
	}
	return t
}

// Stop ends all work at its next step, and waits for that.
func (t *Tender) Stop() {
	t.end()
	t.workers.Wait()
	t.sortMu.Lock()
	defer t.sortMu.Unlock()
	t.mendMu.Lock()
	defer t.mendMu.Unlock()
	t.inventory.wait()
	t.census.wait()
}

// hurry marks work that someone waits for, and ends it early if either the caller or the tender does.
func (t *Tender) hurry(ctx context.Context) (context.Context, func()) {
	t.waiting.Add(1)
	joined, cancel := context.WithCancel(t.life)
	unlink := context.AfterFunc(ctx, cancel)
	return joined, func() { t.waiting.Add(-1); unlink(); cancel() }
}

// Settle does all the work that is pending, skipping delays, and makes it durable.
func (t *Tender) Settle(ctx context.Context) error {
	ctx, done := t.hurry(ctx)
	defer done()
	p := t.pool
	p.Members.Check()
	p.Members.Recover(true)
	defer t.census.fresh(t)
	defer p.DropStale()
	if p.ReadOnly != "" {
		return errors.Join(t.inventory.finish(ctx), t.settleVideo(ctx))
	}
	// Deleted files go first, so that nothing is repaired or sorted in vain.
	steps := []func() error{
		p.Reclaim,
		func() error { return t.mendEverything(ctx) },
		func() error { return t.settleHeat(ctx) },
		func() error { _, err := t.sortAll(ctx); return err },
		func() error { return t.settleVideo(ctx) },
		p.Reclaim,
		t.shrinkJournal,
	}
	var failures error
	for _, step := range steps {
		if err := ctx.Err(); err != nil {
			return err
		}
		failures = errors.Join(failures, step())
	}
	p.DB.Drain()
	return failures
}

// shrinkJournal drops a log that takes noticeably more room than a checkpoint would.
func (t *Tender) shrinkJournal() error {
	if size := t.pool.DB.Size(); size.Log <= size.Checkpoint/4+64<<10 {
		return nil
	}
	return t.pool.Checkpoint()
}

// giveWay rests twice as long as the last step took, while programs are reading or writing.
func (t *Tender) giveWay(ctx context.Context, began time.Time) error {
	if t.waiting.Load() == 0 && t.pool.SinceIO() < 200*time.Millisecond {
		sleep(ctx, min(2*time.Since(began), time.Second), nil)
	}
	return ctx.Err()
}

// sleep waits for a time, a signal or the end of ctx.
func sleep(ctx context.Context, d time.Duration, wake pool.Signal) {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-wake:
	case <-ctx.Done():
	}
}

// never is a wait that only a signal ends.
const never = 24 * time.Hour

// view returns what fn reads.
func view[T any](p *pool.Pool, fn func(*meta.Tx) T) (value T, err error) {
	err = p.DB.View(func(tx *meta.Tx) error {
		value = fn(tx)
		return nil
	})
	return value, err
}
