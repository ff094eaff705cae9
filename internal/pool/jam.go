package pool

import (
	"path"
	"slices"
	"sync"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// A batch holds every change up to one moment, so it cannot be committed while any of its data has no room. If it
// also holds the deletes that would make that room, the pool is jammed. The way out is to commit those deletes
// ahead of the batch, a few at a time, and to delete the shards that this frees.

// deleteStep bounds the names and extents that one early batch deletes, so that it fits in a piece of ballast.
const deleteStep = 96

// removal is a name that a program has taken from a file. With no name, it is the reclaiming of an orphan.
type removal struct {
	dir  meta.Ino
	name string
	ino  meta.Ino
	// heir is the file that was renamed onto the name, if one was.
	heir meta.Ino
	// gone says that the file has no name left. It is filled in when the removal is committed ahead.
	gone bool
}

// removals lists those that are not committed yet, in order.
type removals struct {
	mu   sync.Mutex
	list []removal
}

func (rs *removals) note(tx *meta.Tx, r removal) {
	tx.OnSuccess(func() { rs.add(r) })
}

func (rs *removals) add(more ...removal) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.list = append(rs.list, more...)
}

func (rs *removals) take() []removal {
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

// ripe sorts out the removals that may be committed ahead. A file that a rename has replaced must stay until what
// replaced it is durable, or has been deleted too.
func ripe(tx *meta.Tx, all []removal) (now, later []removal) {
	for _, r := range all {
		if r.heir != 0 && (!nameless(tx, r.heir) || tx.Lookup(r.dir, r.name) != nil) {
			later = append(later, r)
			continue
		}
		r.gone = nameless(tx, r.ino)
		now = append(now, r)
	}
	return now, later
}

// apply makes the removal in the committed state. It returns the work done, and whether that was all.
func (r removal) apply(tx *meta.Tx) (work int, done bool) {
	n := tx.Inode(r.ino)
	switch {
	case n == nil, n.IsDir() && n.Size > 0: // never committed, or its files have moved away in the waiting batch
		return 0, true
	case r.dir == 0 && n.Links > 0: // the removal of its name is not ripe
		return 0, true
	case !r.gone:
		// Its other names may all be uncommitted, and then this one has to stay.
		if named := tx.Lookup(r.dir, r.name); named != nil && named.Ino == n.Ino && n.Links > 1 {
			dropName(tx, n, r.dir, r.name)
			tx.PutInode(n)
		}
		return 1, true
	}
	for _, link := range tx.Links(n) {
		dropName(tx, n, link.Dir, path.Base(tx.Path(link)))
	}
	n.Links = 0
	tx.SetTemperature(n, 0)
	work = 1
	for range tx.Extents(n, 0, n.Mapped) {
		if work++; work > deleteStep {
			break
		}
	}
	if done = tx.Shed(n, deleteStep); done {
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
	dir.Size--
	if n.IsDir() {
		dir.Links--
	}
	touch(tx, dir, now())
}

// commitDeletes commits the removals ahead of the frozen batch, and reports whether there were any. The caller
// holds commitMu.
func (p *Pool) commitDeletes() (found bool, err error) {
	var todo, later []removal
	err = p.DB.View(func(tx *meta.Tx) error {
		todo, later = ripe(tx, p.frozenRemovals)
		return nil
	})
	if err != nil || len(todo) == 0 {
		return false, err
	}
	for len(todo) > 0 && err == nil {
		var done int
		if done, err = p.commitSomeDeletes(todo); err == nil {
			todo = todo[done:]
			p.deleteDead()
		}
	}
	p.frozenRemovals = append(later, todo...)
	return true, err
}

func (p *Pool) commitSomeDeletes(todo []removal) (done int, err error) {
	var named, unnamed []stripe.Record
	err = p.DB.CommitAhead(func(tx *meta.Tx) error {
		done, named, unnamed = 0, nil, nil
		for work := 0; done < len(todo) && work < deleteStep; {
			more, finished := todo[done].apply(tx)
			if work += more; finished {
				done++
			}
		}
		tx.SetUnswept(true)
		// The frozen batch has no use for these. Once the committed state has none either, they can go.
		for _, rec := range p.dying {
			if s, ok := tx.Stripe(rec.ID); ok && s.Live > 0 && s.Salt == rec.Salt {
				named = append(named, rec)
			} else {
				unnamed = append(unnamed, rec)
			}
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	p.wrote.Store(true)
	p.dying = named
	p.deadMu.Lock()
	defer p.deadMu.Unlock()
	p.dead = slices.Concat(p.dead, unnamed)
	return done, nil
}
