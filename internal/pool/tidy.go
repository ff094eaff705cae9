package pool

import (
	"errors"
	"sync"
	"syscall"
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
)

// shedStep is how many extents one transaction takes from a deleted file.
const shedStep = 2048

// orphans keeps a file with no name alive for as long as the kernel knows it.
type orphans struct {
	mu       sync.Mutex
	held     map[meta.Ino]uint64
	nameless map[meta.Ino]bool // and held
	ready    []meta.Ino
	latest   time.Time // when a held file last lost its name
}

func (o *orphans) begin(left []meta.Ino) {
	o.held, o.nameless, o.ready = map[meta.Ino]uint64{}, map[meta.Ino]bool{}, left
}

// expected reports whether a deleted file can be reclaimed now. The kernel forgets a file only after unlink has
// returned, so it waits a moment for one that has just been deleted.
func (o *orphans) expected() bool {
	const moment = 200 * time.Millisecond
	for ; ; time.Sleep(moment / 50) {
		o.mu.Lock()
		ready, coming := len(o.ready) > 0, len(o.nameless) > 0 && time.Since(o.latest) < moment
		o.mu.Unlock()
		if ready || !coming {
			return ready
		}
	}
}

// Hold keeps an inode from being reclaimed until it has been forgotten as often.
func (p *Pool) Hold(ino meta.Ino) {
	p.orphans.mu.Lock()
	defer p.orphans.mu.Unlock()
	p.orphans.held[ino]++
}

// Forget undoes n calls of Hold.
func (p *Pool) Forget(ino meta.Ino, n uint64) {
	o := &p.orphans
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.held[ino] > n {
		o.held[ino] -= n
		return
	}
	if delete(o.held, ino); o.nameless[ino] {
		delete(o.nameless, ino)
		o.ready = append(o.ready, ino)
		p.untidy.Raise()
	}
}

// ForgetAll undoes every Hold, once the kernel has let go of the mount.
func (p *Pool) ForgetAll() {
	o := &p.orphans
	o.mu.Lock()
	defer o.mu.Unlock()
	for ino := range o.nameless {
		o.ready = append(o.ready, ino)
	}
	o.begin(o.ready)
}

// orphan notes that n has no name.
func (p *Pool) orphan(tx *meta.Tx, n *meta.Inode) {
	tx.SetOrphan(n.Ino, true)
	tx.OnSuccess(func() {
		o := &p.orphans
		o.mu.Lock()
		defer o.mu.Unlock()
		if o.held[n.Ino] > 0 {
			o.nameless[n.Ino], o.latest = true, time.Now()
		} else {
			o.ready = append(o.ready, n.Ino)
			p.untidy.Raise()
		}
	})
}

// Reclaim frees the space of everything that has been deleted or overwritten, and commits.
func (p *Pool) Reclaim() error {
	if p.ReadOnly != "" {
		return nil
	}
	p.tidyMu.Lock()
	defer p.tidyMu.Unlock()
	err := p.reap()
	if err == nil {
		err = p.Commit()
	}
	p.deleteDead()
	if p.wrote.Load() {
		p.restoreBallast()
	}
	return err
}

func (p *Pool) tidyLoop() {
	for {
		select {
		case <-p.untidy:
		case <-p.stop:
			return
		}
		p.video.wake()
		if err := p.tidy(); err != nil {
			p.Log.WithError(err).Warn("space could not be reclaimed yet")
		}
	}
}

func (p *Pool) tidy() error {
	if p.ReadOnly != "" {
		return nil
	}
	p.tidyMu.Lock()
	err := p.reap()
	p.deleteDead()
	p.tidyMu.Unlock()
	if err == nil && p.wrote.Load() {
		return p.trimJournal()
	}
	return err
}

// trimJournal makes a checkpoint if the log has outgrown the last one, or if its room is needed as ballast.
func (p *Pool) trimJournal() error {
	size := p.DB.Size()
	if size.Log > max(size.Checkpoint, size.Slack) {
		return p.Checkpoint()
	}
	// After a checkpoint the log is two short segments, which count as 16 KiB.
	const shortest = 20 << 10
	if !p.restoreBallast() && size.Log > max(shortest, size.Checkpoint/4) {
		if err := p.Checkpoint(); !errors.Is(err, syscall.ENOSPC) {
			return err
		}
	}
	return nil
}

// Checkpoint replaces the journal's log by a copy of the index.
func (p *Pool) Checkpoint() error {
	defer p.noteJournalSize()
	return p.DB.Checkpoint()
}

func (p *Pool) reap() error {
	return p.reapWith(func(fn func(*meta.Tx) error) error { return p.updateWithin(p.opts.deleteLimit(), fn) })
}

func (p *Pool) reapWith(update func(func(*meta.Tx) error) error) error {
	o := &p.orphans
	o.mu.Lock()
	ready := o.ready
	o.ready = nil
	o.mu.Unlock()
	for len(ready) > 0 {
		done := false
		if err := update(func(tx *meta.Tx) error { done = p.shed(tx, ready[0]); return nil }); err != nil {
			o.mu.Lock()
			defer o.mu.Unlock()
			o.ready = append(o.ready, ready...)
			return err
		} else if done {
			ready = ready[1:]
		}
	}
	return nil
}

func (p *Pool) shed(tx *meta.Tx, ino meta.Ino) (done bool) {
	n := tx.Inode(ino)
	if n == nil || n.Links > 0 {
		return true
	}
	if done = tx.Shed(n, shedStep); done {
		tx.DeleteInode(n)
	} else {
		tx.PutInode(n)
	}
	tx.OnSuccess(func() {
		p.dirty.discard(ino, 0, MaxSize)
		p.touched(ino, 0)
		if done {
			// It may have lost its name in an earlier batch, while it was open.
			p.removals.add(removal{ino: ino})
		}
	})
	return done
}

func (p *Pool) deleteDead() {
	p.deadMu.Lock()
	dead := p.dead
	p.dead = nil
	p.deadMu.Unlock()
	if len(dead) == 0 {
		return
	}
	// A disk that misses this is behind in the journal too, and is swept when it returns.
	p.Store.WaitForReaders()
	p.Store.Delete(dead...)
	p.restoreBallast()
	p.ledger.expire()
}
