package pool

import (
	"cmp"
	"errors"
	"maps"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

const (
	// commitDelay leaves a second for the commit itself, of the five that a crash may lose.
	commitDelay = 4 * time.Second
	// maxInlineCommit is the most dirty data that rides in the journal rather than in a stripe of its own.
	maxInlineCommit = 128 << 10
	// MaxInline bounds all the data that rides there.
	MaxInline = 32 << 20
)

type committer struct {
	changed, urgent, untidy Signal
	flying                  sync.WaitGroup
	begun, wrote, troubled  atomic.Bool
	failure                 atomic.Pointer[error] // of the last commit
	cuts                    atomic.Uint64         // commits that have begun

	commitMu       sync.Mutex
	durable        uint64          // the last commit that succeeded
	dying          []stripe.Record // freed by a batch that is not durable yet
	frozenRemovals []removal

	deadMu sync.Mutex
	dead   []stripe.Record // freed for good, and waiting to be deleted

	tidyMu sync.Mutex
}

// Update changes the metadata for background work, and has it committed soon.
func (p *Pool) Update(fn func(*meta.Tx) error) error {
	return p.updateWithin(2*p.opts.changesLimit(), fn)
}

// updateWithin fails if commits do, once so many bytes of changes are waiting.
func (p *Pool) updateWithin(most int64, fn func(*meta.Tx) error) error {
	if p.ReadOnly != "" || p.Members.Deposed() != nil {
		return ErrReadOnly
	}
	switch waiting, limit := p.DB.Uncommitted(), p.ledger.changesLimit.Load(); {
	case waiting > most || waiting > 2*limit && !p.troubled.Load():
		if err := cmp.Or(p.Commit(), p.DB.Lagging()); err != nil && p.DB.Uncommitted() > most {
			return err
		}
	case waiting > limit:
		p.urgent.Raise()
	}
	return p.note(fn)
}

// note is Update for a caller that cannot wait for a commit.
func (p *Pool) note(fn func(*meta.Tx) error) error {
	defer p.changed.Raise()
	defer p.version.Add(1)
	return p.DB.Update(fn)
}

// update changes the metadata for a program.
func (p *Pool) update(fn func(*meta.Tx) error) error { return p.updateFor(2*p.opts.changesLimit(), fn) }

// deleteLimit leaves deletes some memory when other changes have filled theirs, since they may be the cure.
func (o *Options) deleteLimit() int64 { return 3 * o.changesLimit() }

func (p *Pool) updateFor(most int64, fn func(*meta.Tx) error) error {
	stamp(&p.lastChange)
	return p.updateWithin(most, func(tx *meta.Tx) error {
		// Checked under the lock, so that the last commit holds every change that was accepted.
		if p.closing {
			return os.ErrClosed
		}
		return fn(tx)
	})
}

// Begin must precede the writing or sweeping of any shard. It makes sure that a crash will be followed by a
// sweep, and that this daemon's view of the journal is the one that lasts.
func (p *Pool) Begin() error {
	if p.begun.Load() {
		return nil
	}
	err := p.Update(func(tx *meta.Tx) error {
		tx.SetUnswept(true)
		return nil
	})
	if err == nil {
		err = p.Commit()
	}
	if err == nil {
		p.begun.Store(true)
	}
	return err
}

// Commit makes every change so far durable. Callers that arrive together share one commit.
func (p *Pool) Commit() error {
	if p.ReadOnly != "" {
		return nil
	}
	before := p.cuts.Load()
	p.commitMu.Lock()
	defer p.commitMu.Unlock()
	if p.durable > before {
		return nil
	}
	err := p.commit()
	if errors.Is(err, syscall.ENOSPC) {
		err = p.unjam(err)
	}
	p.failure.Store(&err)
	p.troubled.Store(err != nil || p.DB.Lagging() != nil)
	return err
}

// unjam follows a commit that found no room, and tries it again if deletes can make some.
func (p *Pool) unjam(full error) error {
	p.Store.RetestQuotas()
	if p.orphans.expected() {
		if err := p.reapWith(p.note); err != nil {
			return err
		} else if _, err := p.freeze(); err != nil {
			return err
		}
	}
	if found, err := p.commitDeletes(); err != nil || !found {
		return cmp.Or(err, full)
	}
	err := p.commit()
	if errors.Is(err, ErrFull) {
		// The deletes have emptied too few stripes, and none can be compacted before this commit.
		return p.Borrow(p.commit)
	}
	return err
}

// Unsaved returns why changes are waiting in memory, if they cannot be saved.
func (p *Pool) Unsaved() (why error) {
	if failure := p.failure.Load(); failure != nil {
		why = *failure
	}
	p.DB.Exclusively(func() {
		for _, f := range p.flights {
			why = cmp.Or(why, f.err)
		}
	})
	return cmp.Or(why, p.DB.Lagging())
}

// checkCommits fails while changes cannot be saved, so that programs stop handing over more.
func (p *Pool) checkCommits() error {
	if !p.troubled.Load() {
		return nil
	} else if err := p.Reclaim(); err != nil {
		return err
	}
	return p.DB.Lagging()
}

func (p *Pool) commit() error {
	cut := p.cuts.Add(1)
	p.splitDirty(maxInlineCommit)
	waiting, err := p.freeze()
	if err != nil {
		return err
	}
	for _, f := range waiting {
		if err := p.await(f); err != nil {
			return err
		}
	}
	changes := p.DB.Frozen()
	if err := p.DB.Commit(); err != nil {
		return err
	}
	p.durable, p.frozenRemovals = cut, nil
	if changes || len(p.dying) > 0 {
		p.wrote.Store(true)
		p.noteJournalSize()
		p.deadMu.Lock()
		p.dead, p.dying = append(p.dead, p.dying...), nil
		p.deadMu.Unlock()
		p.untidy.Raise()
		p.Changed.Raise()
	}
	return nil
}

// freeze ends the batch, dirty data and all, and returns the stripes that it names and that are not durable yet.
func (p *Pool) freeze() (waiting []*flight, err error) {
	free := p.ledger.lastSpace().Free
	freed, err := p.DB.Freeze(func(tx *meta.Tx) error {
		if p.closing {
			for ino := range p.intake.files {
				p.Conclude(tx, tx.NeedInode(ino))
			}
		}
		if live := p.dirty.live(); p.dirty.Len() > 0 {
			p.seal(tx, p.dirty.inodes(), live <= maxInlineCommit && tx.Counters().Inline+live <= min(MaxInline, free/16))
		}
		tx.OnSuccess(func() {
			for _, f := range p.intake.filling {
				p.launch(f)
			}
			waiting = slices.Collect(maps.Values(p.flights))
			p.frozenRemovals = append(p.frozenRemovals, p.removals.take()...)
		})
		return nil
	})
	p.dying = append(p.dying, freed...)
	return waiting, err
}

// await waits for a flight, and gives one that has failed another try.
func (p *Pool) await(f *flight) error {
	for retried := false; ; retried = true {
		var done chan struct{}
		p.DB.Exclusively(func() { done = f.done })
		<-done
		var failure error
		err := p.DB.Update(func(tx *meta.Tx) error {
			switch failure = f.err; {
			case failure == nil:
			case !tx.StripeUncommitted(f.id):
				// Its files have been deleted, which is how a full pool gets going again.
				failure = nil
				p.land(f)
			case !retried:
				p.launch(f)
			}
			return nil
		})
		if err != nil {
			return err
		} else if failure == nil || retried {
			return failure
		}
	}
}

func (p *Pool) commitLoop() {
	for {
		select {
		case <-p.changed:
		case <-p.stop:
			return
		}
		select {
		case <-time.After(commitDelay):
		case <-p.urgent:
		case <-p.stop:
			return
		}
		if err := p.Commit(); err != nil {
			p.Log.WithError(err).Error("changes could not be saved; trying again")
			p.changed.Raise()
		}
	}
}
