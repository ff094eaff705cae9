package spare

import "github.com/apprfs/apprfs/disks"

// neighbourWatch notices another program that fills one of the disks. The pool's own room does not show that, since
// its stripes would simply pass that disk by. Job.mu guards it.
type neighbourWatch struct {
	version uint64
	// before is the disks' room once the pool had stood still from one look to the next, and nil until then.
	before diskRooms
	// filling holds the disks that have lost room since, until they have plenty again.
	filling map[disks.ID]bool
}

func isShort(room disks.Usage) bool { return room.Free < room.Total/25 }

// look must be called at intervals in which the last writes of a commit come to an end.
func (n *neighbourWatch) look(version uint64, rooms diskRooms, shard int64) {
	filling := map[disks.ID]bool{}
	for id, room := range rooms {
		before, known := n.before[id]
		shrunk := known && version == n.version && room.Free < before.Free-shard/2
		// The pool's own writes stop at 0, but for a stripe or two.
		if n.filling[id] && !isRoomy(room) || isShort(room) && shrunk || room.Free < -2*shard {
			filling[id] = true
		}
	}
	if version != n.version {
		n.before = nil
	} else if n.before == nil {
		n.before = rooms
	}
	n.version, n.filling = version, filling
}

// presses reports whether such a disk is short of room, and spare parity could give it some.
func (n *neighbourWatch) presses(o outlook) bool {
	for id := range n.filling {
		if o.spareOn(id) && isShort(o.store.Rooms()[id]) {
			return true
		}
	}
	return false
}

// neighbourWaits reports whether buying would take room that has been given to another program.
func (j *Job) neighbourWaits() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return len(j.neighbour.filling) > 0
}
