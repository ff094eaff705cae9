package schedule

import (
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// LowRoom is the free room below which a pool gives up what it can do without.
func LowRoom(space stripe.Space) int64 { return max(space.Total/25, 2*space.Stripe) }

// IsRoomy holds for a disk that is far from full.
func IsRoomy(room disks.Usage) bool { return room.Free > room.Total/12 }

func isShort(room disks.Usage) bool { return room.Free < room.Total/25 }

// NeighbourWatch notices another program that fills one of the disks. The pool's own room does not show that, since
// its stripes would simply pass that disk by. It has no lock of its own.
type NeighbourWatch struct {
	version uint64
	// before is the disks' room once the pool had stood still from one look to the next, and nil until then.
	before map[disks.ID]disks.Usage
	// filling holds the disks that have lost room since, until they have plenty again.
	filling map[disks.ID]bool
}

// Look must be called at intervals in which the last writes of a commit come to an end.
func (n *NeighbourWatch) Look(version uint64, rooms map[disks.ID]disks.Usage, shard int64) {
	filling := map[disks.ID]bool{}
	for id, room := range rooms {
		before, known := n.before[id]
		shrunk := known && version == n.version && room.Free < before.Free-shard/2
		// The pool's own writes stop at 0, but for a stripe or two.
		if n.filling[id] && !IsRoomy(room) || isShort(room) && shrunk || room.Free < -2*shard {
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

// Waits reports whether another program has been filling a disk that is not roomy yet.
func (n *NeighbourWatch) Waits() bool { return len(n.filling) > 0 }

// Short returns those of such disks that are short of room now.
func (n *NeighbourWatch) Short(rooms map[disks.ID]disks.Usage) (short []disks.ID) {
	for id := range n.filling {
		if isShort(rooms[id]) {
			short = append(short, id)
		}
	}
	return short
}
