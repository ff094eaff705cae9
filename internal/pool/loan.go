package pool

import (
	"math/bits"
	"sync"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// loan is ballast that holds the room for compacting one stripe. Without it, deleting small files from disks that
// another program has filled would free nothing until all the files of some stripe were gone.
type loan struct {
	mu   sync.Mutex
	size int64
	out  int // how many are using the room
}

// loanSize is a shard's worth, and less for a pool that has few files or holds next to nothing.
func loanSize(c meta.Counters, space stripe.Space, disks int) int64 {
	const perFile, least = 4 << 10, 64 << 10
	var stored int64
	for _, tier := range c.Tiers {
		stored += tier.Stored
	}
	filled := float64(stored) / float64(max(1, min(64*space.Shard*int64(disks), space.Total/8)))
	size := int64(float64(min(space.Shard, c.Inodes*perFile)) * min(1, filled))
	if size < least {
		return 0
	}
	return min(space.Shard, 1<<bits.Len64(uint64(size-1)))
}

// restoreBallast writes again what has been used of it, and reports whether all is there.
func (p *Pool) restoreBallast() (complete bool) {
	var counters meta.Counters
	if p.DB.View(func(tx *meta.Tx) error { counters = tx.Counters(); return nil }) != nil {
		return true
	}
	due := loanSize(counters, p.ledger.lastSpace(), p.Store.Writable())
	l := &p.loan
	l.mu.Lock()
	defer l.mu.Unlock()
	if due > l.size || due < l.size/4 {
		l.size = due
	}
	if l.out > 0 {
		return p.DB.Ballast(0)
	}
	return p.DB.Ballast(l.size)
}

// Borrow runs fn with the room that is held back for compaction.
func (p *Pool) Borrow(fn func() error) error {
	lend := func(n int) {
		p.loan.mu.Lock()
		p.loan.out += n
		p.loan.mu.Unlock()
		p.restoreBallast()
	}
	lend(+1)
	defer lend(-1)
	return fn()
}
