package meta

import (
	"iter"

	"github.com/apprfs/apprfs/internal/wire"
)

// The trash has an entry for each deleted name. A file that has lost its last name keeps its inode and extents, and
// the entry for that name holds it: the file is freed when that entry goes.
const (
	trashKind      = 't' // queue, serial
	trashHoldKind  = 'r' // inode
	trashTotalsKey = "z"
)

// The flags of the trash.
const (
	// Trashed inodes have no name, and a TrashHold.
	Trashed Flags = 1 << (20 + iota)
	// TrashedFrom marks a directory from which a name has gone to the MainQueue.
	TrashedFrom
	// Shelved says that background work on a file was dropped because it was Trashed.
	Shelved
)

// TrashQueue is one of the trash's lists, each of which is in the order of deletion.
type TrashQueue uint8

// The queues, in the order in which they give way, and how many there are.
const (
	ScratchQueue TrashQueue = iota
	MainQueue
	TrashQueues
)

// TrashSerial numbers the deletions of both queues.
type TrashSerial uint64

// TrashID names an entry.
type TrashID struct {
	Queue  TrashQueue
	Serial TrashSerial
}

func (id TrashID) key() string { return key(trashKind, uint64(id.Queue), uint64(id.Serial)) }

// TrashEntry is a deleted name.
type TrashEntry struct {
	ID    TrashID
	Ino   Ino
	IsDir bool
	// Restored marks a directory that has been made again. Its entry stays, for the sake of older ones below it.
	Restored bool
	Deleted  Time
	// DirMtime is its directory's mtime before the deletion.
	DirMtime Time
	// Path is from the root, with no leading slash. Dirs are the directories on it, but for the root.
	Path string
	Dirs []Ino
}

func (e TrashEntry) append(b []byte) []byte {
	b = wire.Bool(wire.Bool(wire.Uint(b, e.Ino), e.IsDir), e.Restored)
	for _, t := range [...]Time{e.Deleted, e.DirMtime} {
		b = wire.Uint(wire.Int(b, t.Sec), t.Nsec)
	}
	b = wire.Bytes(b, e.Path)
	for _, dir := range e.Dirs {
		b = wire.Uint(b, dir)
	}
	return b
}

func readTrashEntry(id TrashID, r *wire.Reader) TrashEntry {
	e := TrashEntry{ID: id, Ino: wire.Read[Ino](r), IsDir: r.Bool(), Restored: r.Bool()}
	for _, t := range [...]*Time{&e.Deleted, &e.DirMtime} {
		*t = Time{r.Int(), wire.Read[uint32](r)}
	}
	e.Path = string(r.Bytes())
	for i := range len(e.Path) {
		if e.Path[i] == '/' {
			e.Dirs = append(e.Dirs, wire.Read[Ino](r))
		}
	}
	return e
}

// Weight is about what freeing some files would give back.
type Weight struct {
	// Data is their bytes, and Delta those in the delta tier, whose room changes with spare parity. Stored is the room
	// that the others take, with their parity.
	Data, Delta, Stored int64
}

func (w *Weight) add(other Weight, sign int64) {
	w.Data += sign * other.Data
	w.Delta += sign * other.Delta
	w.Stored += sign * other.Stored
}

func (w Weight) append(b []byte) []byte {
	return wire.Uint(wire.Uint(wire.Uint(b, w.Data), w.Delta), w.Stored)
}

func readWeight(r *wire.Reader) Weight {
	return Weight{wire.Read[int64](r), wire.Read[int64](r), wire.Read[int64](r)}
}

// TrashHold says which entry holds a Trashed inode.
type TrashHold struct {
	By TrashID
	Weight
}

func readTrashHold(r *wire.Reader) TrashHold {
	h := TrashHold{TrashID{wire.Read[TrashQueue](r), wire.Read[TrashSerial](r)}, readWeight(r)}
	if h.By.Queue >= TrashQueues {
		r.Fail()
	}
	return h
}

// TrashTotals sum up the trash.
type TrashTotals struct {
	NextSerial TrashSerial
	Entries    [TrashQueues]int64
	// Files counts the entries that are no directories, and Held the Trashed inodes.
	Files, Held int64
	Weight
}

// IsEmpty reports whether there is no entry.
func (t TrashTotals) IsEmpty() bool { return t.Entries == [TrashQueues]int64{} }

func (t *TrashTotals) count(e TrashEntry, sign int64) {
	t.Entries[e.ID.Queue] += sign
	if !e.IsDir {
		t.Files += sign
	}
}

func readTrashTotals(r *wire.Reader) TrashTotals {
	t := TrashTotals{NextSerial: wire.Read[TrashSerial](r)}
	for _, n := range [...]*int64{&t.Entries[ScratchQueue], &t.Entries[MainQueue], &t.Files, &t.Held} {
		*n = wire.Read[int64](r)
	}
	t.Weight = readWeight(r)
	return t
}

// Trash is the trash's records, within one transaction.
type Trash struct{ tx *Tx }

// Trash may be changed only in a pool of Format2.
func (tx *Tx) Trash() Trash { return Trash{tx} }

// Totals returns the totals.
func (t Trash) Totals() (totals TrashTotals) {
	if value := t.tx.kv.Get(trashTotalsKey); value != nil {
		r := wire.NewReader(value)
		totals = readTrashTotals(r)
		t.tx.finish(r, "trash totals")
	}
	return totals
}

func (t Trash) changeTotals(change func(*TrashTotals)) {
	totals := t.Totals()
	change(&totals)
	b := wire.Uint(make([]byte, 0, 40), totals.NextSerial)
	for _, n := range [...]int64{totals.Entries[ScratchQueue], totals.Entries[MainQueue], totals.Files, totals.Held} {
		b = wire.Uint(b, n)
	}
	t.tx.kv.Put(trashTotalsKey, totals.append(b))
}

func (t Trash) entry(id TrashID, value []byte) TrashEntry {
	r := wire.NewReader(value)
	e := readTrashEntry(id, r)
	t.tx.finish(r, "trash entry")
	return e
}

// Entry returns one, if it exists.
func (t Trash) Entry(id TrashID) (TrashEntry, bool) {
	if value := t.tx.kv.Get(id.key()); value != nil {
		return t.entry(id, value), true
	}
	return TrashEntry{}, false
}

// Entries yields those of one queue, from an ID on. The loop must not change any key.
func (t Trash) Entries(from TrashID) iter.Seq[TrashEntry] {
	return func(yield func(TrashEntry) bool) {
		for k, value := range t.tx.kv.Scan(key(trashKind, uint64(from.Queue)), from.key()) {
			if !yield(t.entry(TrashID{from.Queue, TrashSerial(lastNumber(k))}, value)) {
				return
			}
		}
	}
}

// Add puts e at the end of a queue, and returns its ID.
func (t Trash) Add(queue TrashQueue, e TrashEntry) TrashID {
	t.changeTotals(func(totals *TrashTotals) {
		e.ID = TrashID{queue, totals.NextSerial}
		totals.NextSerial++
		totals.count(e, +1)
	})
	t.Update(e)
	return e.ID
}

// Update stores an entry that exists.
func (t Trash) Update(e TrashEntry) {
	t.tx.kv.Put(e.ID.key(), e.append(make([]byte, 0, 48+len(e.Path))))
}

// Remove deletes an entry that holds no inode.
func (t Trash) Remove(e TrashEntry) {
	t.tx.kv.Delete(e.ID.key())
	t.changeTotals(func(totals *TrashTotals) { totals.count(e, -1) })
}

// HoldOn returns the hold on an inode, if it is Trashed.
func (t Trash) HoldOn(n *Inode) (h TrashHold, held bool) {
	if n == nil || n.Flags&Trashed == 0 {
		return h, false
	}
	r := t.tx.need(key(trashHoldKind, uint64(n.Ino)))
	h = readTrashHold(r)
	t.tx.finish(r, "trash hold")
	return h, true
}

// Hold makes n Trashed, or replaces its hold. The caller puts n.
func (t Trash) Hold(n *Inode, h TrashHold) {
	t.Release(n)
	n.Flags |= Trashed
	t.tx.kv.Put(key(trashHoldKind, uint64(n.Ino)), h.append(wire.Uint(wire.Uint(nil, h.By.Queue), h.By.Serial)))
	t.changeTotals(func(totals *TrashTotals) {
		totals.Held++
		totals.add(h.Weight, +1)
	})
}

// Release undoes Hold, if n is Trashed, and leaves the entry. The caller gives n a name or frees it.
func (t Trash) Release(n *Inode) {
	h, held := t.HoldOn(n)
	if !held {
		return
	}
	n.Flags &^= Trashed
	t.tx.kv.Delete(key(trashHoldKind, uint64(n.Ino)))
	t.changeTotals(func(totals *TrashTotals) {
		totals.Held--
		totals.add(h.Weight, -1)
	})
}

// Discard is Release that also removes the entry.
func (t Trash) Discard(n *Inode) {
	h, held := t.HoldOn(n)
	if !held {
		return
	}
	t.Release(n)
	t.Remove(t.entry(h.By, t.tx.kv.Get(h.By.key())))
}

// Holds reports whether an inode, or the video that it is the sketch of, is Trashed.
func (t Trash) Holds(ino Ino) bool {
	return t.tx.kv.Get(key(trashHoldKind, uint64(ino.Sketched()))) != nil
}
