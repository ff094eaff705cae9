package writeback

import (
	"context"
	"sync"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// shedStep is how many extents one transaction takes from a deleted file.
const shedStep = 2048

// garbage is the stripes that no durable batch names any more, and whose shards are yet to be deleted.
type garbage struct {
	// deleting is held until what has been taken is gone, so that Reclaim never returns before. Spare parity may
	// then give a new shard the name of an old one.
	deleting sync.Mutex

	mu      sync.Mutex
	stripes []stripe.Record
}

func (g *garbage) add(stripes []stripe.Record) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.stripes = append(g.stripes, stripes...)
}

func (g *garbage) take() []stripe.Record {
	g.mu.Lock()
	defer g.mu.Unlock()
	taken := g.stripes
	g.stripes = nil
	return taken
}

// DeletesWaiting reports whether a deleted file is waiting for Reclaim.
func (c *Committer) DeletesWaiting() bool { return c.parts.Orphans.awaitReady() }

// Reclaim frees the room of everything that has been deleted or overwritten, and commits.
func (c *Committer) Reclaim() error {
	if !c.writable.Load() {
		return nil
	}
	c.reclaimMu.Lock()
	defer c.reclaimMu.Unlock()
	err := c.freeOrphans(c.Delete)
	if err == nil {
		err = c.Commit()
	}
	c.deleteGarbage()
	if c.wrote.Load() {
		c.space.restoreBallast()
	}
	return err
}

func (c *Committer) reclaimLoop(ctx context.Context) {
	due := c.parts.Orphans.freeable
	c.Committed.Subscribe(due)
	for c.writable.Load() {
		if err := c.reclaimCommitted(); err != nil {
			c.parts.Log.WithError(err).Warn("space could not be reclaimed yet")
		}
		select {
		case <-due:
		case <-ctx.Done():
			return
		}
	}
}

// reclaimCommitted is Reclaim without a commit of its own.
func (c *Committer) reclaimCommitted() error {
	c.reclaimMu.Lock()
	err := c.freeOrphans(c.Delete)
	c.deleteGarbage()
	c.reclaimMu.Unlock()
	if err != nil || !c.wrote.Load() {
		return err
	}
	return c.space.trim()
}

func (c *Committer) freeOrphans(update func(func(*meta.Tx) error) error) error {
	return c.parts.Orphans.freeEach(func(ino meta.Ino) (done bool, err error) {
		err = update(func(tx *meta.Tx) error {
			done = c.shed(tx, ino)
			return nil
		})
		return done, err
	})
}

// shed takes some extents from an orphan, and with the last one deletes it.
func (c *Committer) shed(tx *meta.Tx, ino meta.Ino) (done bool) {
	n := tx.Inode(ino)
	if n == nil || n.Links > 0 || n.Flags&meta.Trashed != 0 {
		return true
	}
	c.parts.Buffer.Discard(tx, ino, 0, meta.MaxSize)
	c.parts.Freed(tx, ino)
	if !tx.Shed(n, shedStep) {
		tx.PutInode(n)
		return false
	}
	tx.DeleteInode(n)
	c.NoteRemoval(tx, Removal{Ino: ino}) // it may have lost its name in an earlier batch, while it was open
	return true
}

func (c *Committer) deleteGarbage() {
	c.garbage.deleting.Lock()
	defer c.garbage.deleting.Unlock()
	dead := c.garbage.take()
	if len(dead) == 0 {
		return
	}
	// A disk that misses this is behind in the journal too, and is swept when it returns.
	c.parts.Store.WaitForReaders()
	c.parts.Store.Delete(dead...)
	c.space.restoreBallast()
	c.parts.Ledger.Expire()
}
