package meta

import (
	"slices"
	"sync"

	"github.com/apprfs/apprfs/internal/store/stripe"
)

// holes remembers the home shards that have lost their last user since the pool was opened, to spare a search of all sets.
type holes struct {
	mu    sync.Mutex
	count uint64
	// sets named the latest of them.
	sets []stripe.ID
}

func (h *holes) note(sets []stripe.ID) {
	const most = 4096
	h.mu.Lock()
	defer h.mu.Unlock()
	h.count++
	h.sets = append(h.sets, sets...)
	h.sets = h.sets[max(0, len(h.sets)-most):]
}

// DeadMembers counts the home shards that have lost their last user since the pool was opened.
func (db *DB) DeadMembers() uint64 {
	db.holes.mu.Lock()
	defer db.holes.mu.Unlock()
	return db.holes.count
}

// TakeHoledSet returns the set that has last lost a member, and forgets it. It may have gone since.
func (db *DB) TakeHoledSet() (id stripe.ID, found bool) {
	h := &db.holes
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.sets) == 0 {
		return 0, false
	}
	id, h.sets = h.sets[len(h.sets)-1], h.sets[:len(h.sets)-1]
	return id, true
}

// PutOffHoledSets gives back sets that could not be dealt with yet. TakeHoledSet returns them after all others.
func (db *DB) PutOffHoledSets(sets []stripe.ID) {
	h := &db.holes
	h.mu.Lock()
	defer h.mu.Unlock()
	h.sets = slices.Insert(h.sets, 0, sets...)
}
