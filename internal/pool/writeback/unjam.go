package writeback

import (
	"errors"
	"path"
	"slices"
	"sync"
	"syscall"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// A batch holds every change up to one moment, so it cannot be committed while any of its data has no room. If it
// also holds the deletes that would make that room, the pool is jammed. The way out is to commit those deletes
// ahead of the batch, a few at a time, and to delete the shards that this frees. The same goes for spare parity
// that the batch gives back.

// deleteStep bounds the names and extents that one early batch deletes, so that it fits in a piece of ballast.
const deleteStep = 96

// dropStep does so for the stripes that it takes parity from.
const dropStep = 32

// Removal is a name that a program has taken from a file. With no name, it is the reclaiming of an orphan.
type Removal struct {
	Dir  meta.Ino
	Name string
	Ino  meta.Ino
	// Heir is the file that was renamed onto the name, if one was.
	Heir meta.Ino
	// Moved says that the file was only renamed. That deletes nothing, but a new version may take the old name.
	Moved bool
	// gone says that the file has no name left. It is filled in when the removal is committed ahead.
	gone bool
}

// removals lists those that are not committed yet, in order.
type removals struct {
	mu   sync.Mutex
	list []Removal
}

// NoteRemoval records r, if tx succeeds.
func (c *Committer) NoteRemoval(tx *meta.Tx, r Removal) {
	tx.OnSuccess(func() {
		c.removals.mu.Lock()
		defer c.removals.mu.Unlock()
		c.removals.list = append(c.removals.list, r)
	})
}

func (rs *removals) take() []Removal {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	taken := rs.list
	rs.list = nil
	return taken
}

func nameless(tx *meta.Tx, ino meta.Ino) bool {
	n := tx.Inode(ino)
	return n == nil || n.Links == 0
}

// ripe sorts out the removals that may be committed ahead. A file that has been replaced must stay until what
// replaced it is durable, or has been deleted too.
func ripe(tx *meta.Tx, all []Removal) (now, later []Removal) {
	replaced := replacedFiles(tx, all)
	for _, r := range all {
		r.gone = nameless(tx, r.Ino)
		if r.Moved || replaced[r.Ino] && (r.gone || r.Heir != 0) {
			later = append(later, r)
		} else {
			now = append(now, r)
		}
	}
	return now, later
}

// replacedFiles returns those that lost a name by a rename, and whose place another file still holds.
func replacedFiles(tx *meta.Tx, all []Removal) map[meta.Ino]bool {
	replaced := map[meta.Ino]bool{}
	// Backward, since an heir may have been replaced in its turn.
	for _, r := range slices.Backward(all) {
		if r.Heir == 0 && !r.Moved {
			continue
		}
		holder := tx.Lookup(r.Dir, r.Name)
		heirLives := r.Heir != 0 && (!nameless(tx, r.Heir) || replaced[r.Heir])
		if heirLives || holder != nil && holder.Ino != r.Ino {
			replaced[r.Ino] = true
		}
	}
	return replaced
}

// apply makes the removal in the committed state. It returns the work done, and whether that was all.
func (r Removal) apply(tx *meta.Tx) (work int, done bool) {
	n := tx.Inode(r.Ino)
	switch {
	case n == nil, n.IsDir() && !tx.IsEmpty(n.Ino): // never committed, or its files have moved away in the waiting batch
		return 0, true
	case r.Dir == 0 && n.Links > 0: // the removal of its name is not ripe
		return 0, true
	case !r.gone:
		// Its other names may all be uncommitted, and then this one has to stay.
		if named := tx.Lookup(r.Dir, r.Name); named != nil && named.Ino == n.Ino && n.Links > 1 {
			dropName(tx, n, r.Dir, r.Name)
			tx.PutInode(n)
		}
		return 1, true
	}
	for _, link := range tx.Links(n) {
		dropName(tx, n, link.Dir, path.Base(tx.Path(link)))
	}
	n.Links = 0
	tx.Trash().Discard(n)
	tx.SetTemperature(n, 0)
	work = 1
	for range tx.Extents(n, 0, n.Mapped) {
		work++
		if work > deleteStep {
			break
		}
	}
	done = tx.Shed(n, deleteStep)
	if done {
		tx.DeleteInode(n)
	} else {
		tx.SetOrphan(n.Ino, true)
		tx.PutInode(n)
	}
	return work, done
}

func dropName(tx *meta.Tx, n *meta.Inode, parent meta.Ino, name string) {
	dir := tx.NeedInode(parent)
	tx.RemoveName(parent, name, n)
	n.Links--
	dir.Size = max(0, dir.Size-1)
	if n.IsDir() {
		dir.Links--
	}
	dir.Mtime = meta.Now()
	dir.Ctime = dir.Mtime
	tx.PutInode(dir)
}

// EvictTrash lets go of about so many stored bytes of the trash, for the next Reclaim. It reports whether there were any.
func (c *Committer) EvictTrash(room int64) bool { return c.parts.EvictTrash(room) }

// unjamWithTrash is unjam, for which the trash gives way, more of it each time, as long as the disks lack room.
func (c *Committer) unjamWithTrash(full error) error {
	for room := int64(0); ; {
		space := c.parts.Ledger.Space()
		room = max(space.Stripe, min(2*room, space.Total))
		// A full state directory gives ENOSPC too, and the trash is not to blame for that.
		disksAreFull := errors.Is(full, stripe.ErrFull) || space.Free < space.Stripe || !space.Journal
		gaveWay := disksAreFull && c.EvictTrash(room)
		if full = c.unjam(full); !gaveWay || !errors.Is(full, syscall.ENOSPC) {
			return full
		}
	}
}

// unjam follows a commit that found no room, and tries it again if deletes or spare parity can make some. The caller holds mu.
func (c *Committer) unjam(full error) error {
	c.parts.Store.RetestQuotas()
	if c.DeletesWaiting() {
		if err := c.freeOrphans(c.parts.Changes.Update); err != nil {
			return err
		} else if _, err := c.freeze(); err != nil {
			return err
		}
	}
	removed, err := c.commitRemovals()
	if err != nil {
		return err
	}
	dropped, err := c.commitDroppedParity()
	if err != nil {
		return err
	} else if dropped || removed {
		full = c.commit()
	}
	for errors.Is(full, syscall.ENOSPC) {
		if freed, err := (setUnjammer{c}).run(); err != nil {
			return err
		} else if !freed {
			break
		}
		removed, full = true, c.commit()
	}
	if (dropped || removed) && errors.Is(full, stripe.ErrFull) {
		// The deletes have emptied too few stripes, and none can be compacted before this commit.
		return c.space.lend(forStripes, c.commit)
	}
	return full
}

// commitRemovals commits those that are ripe ahead of the frozen batch, and reports whether there were any.
func (c *Committer) commitRemovals() (found bool, err error) {
	var due, later []Removal
	err = c.parts.DB.View(func(tx *meta.Tx) error {
		due, later = ripe(tx, c.frozen.removals)
		return nil
	})
	if err != nil || len(due) == 0 {
		return false, err
	}
	defer func() { c.frozen.removals = append(later, due...) }()
	for len(due) > 0 {
		done, err := c.commitSomeRemovals(due)
		if err != nil {
			return true, err
		}
		due = due[done:]
		c.deleteGarbage()
	}
	return true, nil
}

func (c *Committer) commitSomeRemovals(due []Removal) (done int, err error) {
	err = c.commitAhead(func(tx *meta.Tx) error {
		done = 0
		for work := 0; done < len(due) && work < deleteStep; {
			more, finished := due[done].apply(tx)
			work += more
			if finished {
				done++
			}
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	return done, nil
}

// commitAhead changes the committed state, and makes garbage of the shards that neither state names any more.
func (c *Committer) commitAhead(change func(*meta.Tx) error) error {
	var named, unnamed []stripe.Record
	err := c.parts.DB.CommitAhead(func(tx *meta.Tx) error {
		named, unnamed = nil, nil
		if err := change(tx); err != nil {
			return err
		}
		tx.SetUnswept(true)
		// The frozen batch has no use for these. Once the committed state has none either, they can go.
		for _, rec := range c.frozen.freed {
			if tx.Names(rec) {
				named = append(named, rec)
			} else {
				unnamed = append(unnamed, rec)
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	c.wrote.Store(true)
	c.frozen.freed = named
	c.garbage.add(unnamed)
	return nil
}

// commitDroppedParity commits, ahead of the frozen batch, the spare parity that it gives back, and reports whether
// there was any.
func (c *Committer) commitDroppedParity() (found bool, err error) {
	for slices.ContainsFunc(c.frozen.freed, stripe.Record.IsDroppedParity) {
		var dropped, rest []stripe.Record
		err := c.parts.DB.CommitAhead(func(tx *meta.Tx) error {
			dropped, rest = nil, nil
			for _, rec := range c.frozen.freed {
				if len(dropped) < dropStep && dropParity(tx, rec) {
					dropped = append(dropped, rec)
				} else {
					rest = append(rest, rec)
				}
			}
			if len(dropped) == 0 {
				return errNoneDropped
			}
			tx.SetUnswept(true)
			return nil
		})
		if errors.Is(err, errNoneDropped) {
			break
		} else if err != nil {
			return found, err
		}
		found = true
		c.wrote.Store(true)
		c.frozen.freed = rest
		c.garbage.add(dropped)
		c.deleteGarbage()
	}
	return found, nil
}

var errNoneDropped = errors.New("no parity can be dropped ahead")

// dropParity takes freed parity shards from the committed stripe, and reports whether it did. One that has been
// repaired or coded anew since is left alone: that it can do without them was judged on other shards than its own.
func dropParity(tx *meta.Tx, freed stripe.Record) bool {
	s, exists := tx.Stripe(freed.ID)
	if !freed.IsDroppedParity() || !exists || !s.Equal(freed) {
		return false
	}
	tx.MoveStripe(freed.Kept())
	return true
}
