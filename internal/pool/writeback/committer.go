package writeback

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/wake"
)

// commitDelay leaves a second for the commit itself, of the five that a crash may lose.
const commitDelay = 4 * time.Second

// ErrReadOnly refuses a change to a pool that may not be written to.
var ErrReadOnly = errors.New("the pool is read-only")

// Scanner moves dirty bytes to their final tiers as they arrive, and so has a say before they are sealed.
type Scanner interface {
	// Flush moves what it can of each file that has more than least dirty bytes.
	Flush(least int64)
	// EndAll takes every file to have ended, and ConcludeAll then records the outcome.
	EndAll()
	ConcludeAll(tx *meta.Tx)
}

// CommitterParts are what a Committer works with.
type CommitterParts struct {
	DB      *meta.DB
	Store   *stripe.Store
	Changes *Changes
	Buffer  *Buffer
	Ledger  *Ledger
	Orphans *Orphans
	Scanner Scanner
	Log     logrus.FieldLogger
	// Deposed fails once another writer has the pool.
	Deposed func() error
	// Freed is told, within an update, that an orphan's bytes are gone.
	Freed func(tx *meta.Tx, ino meta.Ino)
	// EvictTrash makes orphans of about so many stored bytes of the trash, without a commit. It reports whether it did.
	EvictTrash func(room int64) bool
	// ChangesLimit is the memory for uncommitted changes at which a commit is due.
	ChangesLimit int64
}

// Committer makes changes durable, a batch at a time, and then frees the room of what they have replaced.
type Committer struct {
	// Committed is raised by each commit of changes.
	Committed wake.Event

	parts    CommitterParts
	space    journalSpace
	removals removals
	garbage  garbage
	// overdue asks for a commit at once.
	overdue wake.Signal

	writable, closing atomic.Bool
	// begun says that Begin has succeeded, and wrote that any batch has.
	begun, wrote atomic.Bool
	// failure is why the last commit left changes in memory, or nil.
	failure atomic.Pointer[error]
	started atomic.Uint64 // counts commits

	// reclaimMu lets one Reclaim run at a time, so that none returns while another is at work. It comes before mu.
	reclaimMu sync.Mutex

	// mu is held for the whole of a commit.
	mu      sync.Mutex
	durable uint64 // the last commit that succeeded
	frozen  frozenBatch
}

// frozenBatch is what goes with the changes that have been frozen and are not durable yet.
type frozenBatch struct {
	freed    []stripe.Record
	removals []Removal
}

// NewCommitter returns one that refuses all changes until SetWritable.
func NewCommitter(parts CommitterParts) *Committer {
	c := &Committer{parts: parts, overdue: wake.NewSignal()}
	c.space.init(parts)
	return c
}

// SetWritable says whether the pool may be changed.
func (c *Committer) SetWritable(writable bool) { c.writable.Store(writable) }

// Closing reports whether BeginClosing has been called. A program's change must check it within its update, so that the
// last commit holds every change that was accepted.
func (c *Committer) Closing() bool { return c.closing.Load() }

// Update changes the metadata, and has it committed soon. It waits for a commit if too many changes are in memory.
func (c *Committer) Update(fn func(*meta.Tx) error) error {
	return c.update(2*c.parts.ChangesLimit, fn)
}

// Delete is Update for a change that deletes. It is still taken when others have filled their memory and cannot be
// committed, since it may be the cure.
func (c *Committer) Delete(fn func(*meta.Tx) error) error {
	return c.update(3*c.parts.ChangesLimit, fn)
}

func (c *Committer) update(mostWaiting int64, fn func(*meta.Tx) error) error {
	if !c.writable.Load() || c.parts.Deposed() != nil {
		return ErrReadOnly
	}
	db := c.parts.DB
	switch waiting, limit := db.Uncommitted(), c.space.batchLimit.Load(); {
	case waiting > mostWaiting || waiting > 2*limit && c.failure.Load() == nil:
		if err := cmp.Or(c.Commit(), db.Lagging()); err != nil && db.Uncommitted() > mostWaiting {
			return err
		}
	case waiting > limit:
		c.overdue.Raise()
	}
	return c.parts.Changes.Update(fn)
}

// Begin must precede the writing or sweeping of any shard. It makes sure that a crash will be followed by a
// sweep, and that this daemon's view of the journal is the one that lasts.
func (c *Committer) Begin() error {
	if c.begun.Load() {
		return nil
	}
	err := c.recordUnswept(true)
	if err == nil {
		c.begun.Store(true)
	}
	return err
}

func (c *Committer) recordUnswept(unswept bool) error {
	err := c.Update(func(tx *meta.Tx) error {
		tx.SetUnswept(unswept)
		return nil
	})
	if err != nil {
		return err
	}
	return c.Commit()
}

// Ready fails while changes cannot be saved, so that programs stop handing over more.
func (c *Committer) Ready() error {
	if !c.writable.Load() {
		return ErrReadOnly
	} else if c.failure.Load() == nil {
		return nil
	}
	return cmp.Or(c.Reclaim(), c.parts.DB.Lagging())
}

// Unsaved returns why changes are waiting in memory, if they cannot be saved.
func (c *Committer) Unsaved() error {
	if failure := c.failure.Load(); failure != nil {
		return *failure
	}
	return c.parts.Buffer.Failure()
}

// Commit makes every change so far durable. Callers that arrive together share one commit. The caller must have no
// Store.Hold.
func (c *Committer) Commit() error {
	if !c.writable.Load() {
		return nil
	}
	before := c.started.Load()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.durable > before {
		return nil
	}
	err := c.commit()
	if errors.Is(err, syscall.ENOSPC) {
		err = c.unjamWithTrash(err)
	}
	if failure := cmp.Or(err, c.parts.DB.Lagging()); failure != nil {
		c.failure.Store(&failure)
	} else {
		c.failure.Store(nil)
	}
	return err
}

func (c *Committer) commit() error {
	number := c.started.Add(1)
	if c.closing.Load() {
		c.parts.Scanner.EndAll()
	} else {
		c.parts.Scanner.Flush(MaxInlineCommit)
	}
	waiting, err := c.freeze()
	if err != nil {
		return err
	}
	if err := c.parts.Buffer.awaitAll(waiting); err != nil {
		return err
	}
	changed := c.parts.DB.Frozen() || len(c.frozen.freed) > 0
	if err := c.parts.DB.Commit(); err != nil {
		return err
	}
	c.durable = number
	c.garbage.add(c.frozen.freed)
	c.frozen = frozenBatch{}
	if changed {
		c.wrote.Store(true)
		c.space.measure()
		c.Committed.Raise()
	}
	return nil
}

// freeze ends the batch, dirty bytes and all, and returns the stripes that must be durable before it is.
func (c *Committer) freeze() (waiting []*pendingStripe, err error) {
	free := c.parts.Ledger.LastSpace().Free // not in the update, since it may wait for a slow disk
	freed, err := c.parts.DB.Freeze(func(tx *meta.Tx) error {
		if c.closing.Load() {
			c.parts.Scanner.ConcludeAll(tx)
		}
		c.parts.Buffer.sealAll(tx, free, &waiting)
		tx.OnSuccess(func() { c.frozen.removals = append(c.frozen.removals, c.removals.take()...) })
		return nil
	})
	c.frozen.freed = append(c.frozen.freed, freed...)
	return waiting, err
}

// Run commits and reclaims in the background, until ctx ends.
func (c *Committer) Run(ctx context.Context) {
	var reclaiming sync.WaitGroup
	defer reclaiming.Wait()
	reclaiming.Go(func() { c.reclaimLoop(ctx) })
	for {
		select {
		case <-c.parts.Changes.waiting:
		case <-ctx.Done():
			return
		}
		wake.Sleep(ctx, commitDelay, c.overdue)
		if ctx.Err() != nil {
			return
		}
		if err := c.Commit(); err != nil {
			c.parts.Log.WithError(err).Error("changes could not be saved; trying again")
			c.parts.Changes.waiting.Raise()
		}
	}
}

// BeginClosing makes Closing true.
func (c *Committer) BeginClosing() { c.closing.Store(true) }

// Close saves everything, after BeginClosing and once Run has returned. unswept says whether the disks may hold
// shards that nothing names.
func (c *Committer) Close(unswept bool) error {
	if err := c.Reclaim(); err != nil || !c.wrote.Load() {
		return err
	}
	// This batch also shows that the one before it was not torn, should that ever go bad.
	if err := c.recordUnswept(unswept); err != nil {
		c.parts.Log.WithError(err).Warn("everything is saved, but the next mount will search for stray shards")
	} else if err := c.space.trim(); err != nil {
		c.parts.Log.WithError(err).Warn("everything is saved, but the journal could not be shortened")
	}
	return nil
}
