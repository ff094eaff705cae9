// Package trash keeps deleted files for a time, lets go of them oldest first, and prepares their return.
//
// It changes only the metadata. When files must go is for the job in tend/purge to say.
package trash

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
)

// MaxPath is the longest path that is kept. Each entry holds all of its own.
const MaxPath = 32 << 10

// Orphans free the inodes that have no name, once nobody holds them.
type Orphans interface {
	Add(*meta.Tx, meta.Ino)
	Hold(meta.Ino)
	Forget(ino meta.Ino, n uint64)
}

// Parts are what a Bin works with.
type Parts struct {
	DB      *meta.DB
	Store   *stripe.Store
	Rules   *tiering.Rules
	Queue   *tiering.Queue
	Orphans Orphans
	// DirtyBytes counts a file's bytes that are only in memory, and Scanning says that it is arriving as a video. Both
	// are called within updates.
	DirtyBytes func(meta.Ino) int64
	Scanning   func(meta.Ino) bool
	// HasRoom reports whether the disks take more metadata. It may wait for them.
	HasRoom func() bool
}

// Bin is one pool's trash.
type Bin struct {
	parts Parts
	// totals are a copy, so that the room can be reckoned within a transaction too.
	totals atomic.Pointer[meta.TrashTotals]
	// cramped is what LookForRoom last found.
	cramped atomic.Bool

	// Only updates touch these. lastDir is the directory of the last deletion, which is most often that of the next.
	lastDir place
	// heads are where the queues begin, so that no scan passes over the keys that have been deleted.
	heads [meta.TrashQueues]meta.TrashSerial
}

// place is where a directory is.
type place struct {
	ino meta.Ino
	// prefix is its path and a slash, or "" for the root. dirs are the directories on it, itself included.
	prefix string
	dirs   []meta.Ino
}

func placeOf(tx *meta.Tx, dir *meta.Inode) place {
	p := place{ino: dir.Ino}
	if dir.Ino != meta.Root {
		p.prefix = tx.Path(dir.Home) + "/"
	}
	for ; dir.Ino != meta.Root; dir = tx.NeedInode(dir.Home.Dir) {
		p.dirs = append(p.dirs, dir.Ino)
	}
	slices.Reverse(p.dirs)
	return p
}

// New returns the trash that has these totals.
func New(parts Parts, totals meta.TrashTotals) *Bin {
	b := &Bin{parts: parts}
	b.totals.Store(&totals)
	return b
}

// Time returns how long deleted files are kept.
func (b *Bin) Time() time.Duration { return b.parts.Rules.TrashTime() }

// Totals touches no disk and takes no lock.
func (b *Bin) Totals() meta.TrashTotals { return *b.totals.Load() }

func (b *Bin) noteTotals(tx *meta.Tx) {
	totals := tx.Trash().Totals()
	tx.OnSuccess(func() { b.totals.Store(&totals) })
}

// LookForRoom must precede a transaction that may call Keep. On disks that have no room even for metadata, a deletion
// must shrink the journal, and so passes the trash by.
func (b *Bin) LookForRoom() { b.cramped.Store(b.Time() > 0 && !b.parts.HasRoom()) }

// Keep records that n has lost a name in dir, and reports whether the trash now holds n. If n has no name left and is
// not held, the caller frees it. Either way the caller then touches dir, and puts both.
func (b *Bin) Keep(tx *meta.Tx, dir *meta.Inode, name string, n *meta.Inode, now meta.Time) (held bool) {
	if b.Time() == 0 || b.cramped.Load() || isTemporary(name, n, now) {
		return false
	}
	at := b.lastDir
	if at.ino != dir.Ino {
		at = placeOf(tx, dir)
		tx.OnSuccess(func() { b.lastDir = at })
	}
	if len(at.prefix)+len(name) > MaxPath {
		return false
	}
	queue := b.queueFor(name, n, now)
	if queue == meta.MainQueue {
		dir.Flags |= meta.TrashedFrom
	}
	id := tx.Trash().Add(queue, meta.TrashEntry{
		Ino: n.Ino, IsDir: n.IsDir(), Deleted: now, DirMtime: dir.Mtime, Path: at.prefix + name, Dirs: at.dirs,
	})
	if n.Links == 0 {
		tx.Trash().Hold(n, meta.TrashHold{By: id, Weight: b.weigh(tx, n)})
		dropSketchWork(tx, n)
	}
	b.noteTotals(tx)
	return n.Links == 0
}

func dropSketchWork(tx *meta.Tx, n *meta.Inode) {
	if n.Flags&meta.HasVideo != 0 && tx.SketchQueued(n.Ino) {
		tx.SetSketchQueued(n.Ino, false)
		n.Flags |= meta.Shelved
	}
}

// Moved must be told of each rename of a directory, after any Keep in the same transaction.
func (b *Bin) Moved(tx *meta.Tx) { tx.OnSuccess(func() { b.lastDir = place{} }) }

// Edited follows a change to the content of a file that has no name, by a program that still has it open.
func (b *Bin) Edited(tx *meta.Tx, ino meta.Ino) {
	n := tx.NeedInode(ino)
	hold, held := tx.Trash().HoldOn(n)
	switch {
	case !held:
		return
	case hold.Data == 0:
		// It was deleted before it was filled, which is how programs make a file that nobody else shall see.
		tx.Trash().Discard(n)
		b.parts.Orphans.Add(tx, ino)
	default:
		hold.Weight = b.weigh(tx, n)
		tx.Trash().Hold(n, hold)
	}
	tx.PutInode(n)
	b.noteTotals(tx)
}

// Shelve takes a Trashed file off the lists of background work, until it returns.
func (b *Bin) Shelve(tx *meta.Tx, n *meta.Inode) {
	hold, held := tx.Trash().HoldOn(n)
	if !held {
		return
	}
	tx.Dequeue(n.Ino)
	dropSketchWork(tx, n)
	n.Flags |= meta.Shelved
	hold.Weight = b.weigh(tx, n) // it may have been on its way to its tiers
	tx.Trash().Hold(n, hold)
	tx.PutInode(n)
	b.noteTotals(tx)
}

// Named must be told when a file that had no name has been given one. The caller puts n.
func (b *Bin) Named(tx *meta.Tx, n *meta.Inode) {
	tx.SetOrphan(n.Ino, false)
	if n.Flags&meta.Trashed == 0 {
		return
	}
	tx.Trash().Release(n)
	b.noteTotals(tx)
	if n.IsFile() && (n.Flags&meta.Shelved != 0 || b.parts.Rules.Misplaced(tx, n, b.parts.Rules.Target(tx, n))) {
		b.parts.Queue.Requeue(tx, n)
	}
	n.Flags &^= meta.Shelved
}

// Stored returns the room that the trash takes on all disks together, if its delta stripes have a level of parity.
// With 0 they have their floor, which leaves the rest to be counted as spare parity.
func (b *Bin) Stored(level int) int64 { return b.roomOf(b.Totals().Weight, level) }

func (b *Bin) roomOf(w meta.Weight, level int) int64 {
	delta := b.parts.Rules.Protection(meta.Class{Tier: meta.Delta}).Raised(level)
	return w.Stored + int64(float64(w.Delta)*delta.Overhead(b.parts.Store.Writable()))
}

// AddGain adds to gain what each disk would gain if the trash were emptied, which is taken to be an even share.
func (b *Bin) AddGain(gain map[disks.ID]int64, level int) {
	stored := b.Stored(level)
	if stored == 0 {
		return
	}
	rooms := b.parts.Store.Rooms()
	for id := range rooms {
		gain[id] += stored / int64(len(rooms))
	}
}
