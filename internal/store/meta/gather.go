package meta

import (
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

const gatherKind = 'm' // inode

// Gathered says that some of a file's bytes may lie in home shards.
const Gathered Flags = 1 << 17

// GatherQueued reports whether a file may have to be gathered on its home disk, or spread again.
func (tx *Tx) GatherQueued(ino Ino) bool { return tx.kv.Get(key(gatherKind, uint64(ino))) != nil }

// SetGatherQueued puts a file in the queue for gathering, with no obstacle, or takes it out. In format 1 there is no such queue.
func (tx *Tx) SetGatherQueued(ino Ino, due bool) {
	switch k := key(gatherKind, uint64(ino)); {
	case tx.db.Format() < Format2 || tx.GatherQueued(ino) == due && tx.GatherObstacle(ino) == NoObstacle:
	case due:
		tx.kv.Put(k, []byte{})
	default:
		tx.kv.Delete(k)
	}
}

// Obstacle says why a file in the queue has not been gathered.
type Obstacle uint8

// The values are part of the disk format.
const (
	NoObstacle Obstacle = iota
	NoPartners
	NoRoom
	TooShort
)

// GatherObstacle returns what was last noted of a file in the queue.
func (tx *Tx) GatherObstacle(ino Ino) Obstacle {
	if value := tx.kv.Get(key(gatherKind, uint64(ino))); len(value) > 0 {
		return Obstacle(value[0])
	}
	return NoObstacle
}

// SetGatherObstacle notes why a file stays in the queue, if it is there.
func (tx *Tx) SetGatherObstacle(ino Ino, o Obstacle) {
	if tx.GatherQueued(ino) && tx.GatherObstacle(ino) != o {
		tx.kv.Put(key(gatherKind, uint64(ino)), []byte{byte(o)})
	}
}

// HomeOf returns the disk on which all of a file's bytes lie, if there is one.
func (tx *Tx) HomeOf(n *Inode) (home disks.ID, atHome bool) {
	if n.Flags&Gathered == 0 {
		return 0, false
	}
	seen := map[stripe.ID]bool{}
	for e := range tx.Extents(n, 0, n.Mapped) {
		for _, p := range e.Pieces() {
			if seen[p.Stripe] {
				continue
			}
			seen[p.Stripe] = true
			s, _ := tx.storedStripe(p.Stripe)
			if !s.IsHomeShard() || atHome && s.Disks[0] != home {
				return 0, false
			}
			home, atHome = s.Disks[0], true
		}
	}
	return home, atHome
}

// FirstHome is a quick guess at HomeOf, from the first of a file's bytes.
func (tx *Tx) FirstHome(n *Inode) (home disks.ID, found bool) {
	if n.Flags&Gathered == 0 {
		return 0, false
	}
	for e := range tx.Extents(n, 0, n.Mapped) {
		if pieces := e.Pieces(); len(pieces) > 0 {
			s, _ := tx.storedStripe(pieces[0].Stripe)
			if !s.IsHomeShard() {
				break
			}
			return s.Disks[0], true
		}
	}
	return 0, false
}

// QueuedGathers lists up to limit files of the queue, from an inode on.
func (tx *Tx) QueuedGathers(from Ino, limit int) []Ino { return numbers(tx, gatherKind, from, limit) }

// followHome notes that n is being given an extent. Bytes that come to a gathered file elsewhere must follow it home.
func (tx *Tx) followHome(n *Inode, e Extent) {
	strays := e.Kind == Inline
	for _, p := range e.Pieces() {
		if tx.changing(p.Stripe).IsHomeShard() {
			strays = strays || n.Flags&Gathered == 0
			n.Flags |= Gathered
		} else {
			strays = true
		}
	}
	if strays && n.Flags&Gathered != 0 {
		tx.SetGatherQueued(n.Ino, true)
	}
}
