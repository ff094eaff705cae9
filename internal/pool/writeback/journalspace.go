package writeback

import (
	"errors"
	"math/bits"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// journalSpace keeps the journal short, and room on each disk for it and for compaction.
//
// The room for compacting one stripe is held as ballast, the loan. Without it, deleting small files from disks that
// another program has filled would free nothing until all the files of some stripe were gone.
type journalSpace struct {
	db           *meta.DB
	store        *stripe.Store
	ledger       *Ledger
	changesLimit int64
	// batchLimit is the size at which a batch is committed: changesLimit, or less where the disks are small.
	batchLimit atomic.Int64

	mu        sync.Mutex
	loans     [loanKinds]int64
	borrowers [loanKinds]int
}

// loanKind is a part of the loan. Whoever borrows one gets those before it too.
type loanKind uint8

// A waiting batch gets only the first, since it gives nothing back.
const (
	forStripes loanKind = iota
	forSets
	loanKinds
)

func (j *journalSpace) init(parts CommitterParts) {
	j.db, j.store, j.ledger = parts.DB, parts.Store, parts.Ledger
	j.changesLimit = parts.ChangesLimit
	j.batchLimit.Store(parts.ChangesLimit)
}

// measure reserves room for the next checkpoint, and for the log that leads up to it.
func (j *journalSpace) measure() {
	size := j.db.Size()
	j.store.SetReserve(size.Checkpoint + size.Log + 3*size.Slack)
	j.batchLimit.Store(min(j.changesLimit, 2*size.Slack))
}

func (j *journalSpace) checkpoint() error {
	defer j.measure()
	return j.db.Checkpoint()
}

// trim makes a checkpoint if the log has outgrown the last one, or if its room is needed as ballast.
func (j *journalSpace) trim() error {
	size := j.db.Size()
	if size.Log > max(size.Checkpoint, size.Slack) {
		return j.checkpoint()
	}
	// After a checkpoint the log is two short segments, which count as 16 KiB.
	const shortest = 20 << 10
	if !j.restoreBallast() && size.Log > max(shortest, size.Checkpoint/4) {
		if err := j.checkpoint(); !errors.Is(err, syscall.ENOSPC) {
			return err
		}
	}
	return nil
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

// loanForSets is the parity shard of one set, without which a deleted film could not leave it.
func loanForSets(c meta.Counters, longestMember int64) int64 {
	var live int64
	for _, tier := range c.Tiers {
		live += tier.Live
	}
	if longestMember == 0 || live == 0 {
		return 0
	}
	return stripe.HomeShardSize(min(longestMember, live))
}

// restoreBallast writes again what has been used of it, and reports whether all is there.
func (j *journalSpace) restoreBallast() (complete bool) {
	space, disks := j.ledger.LastSpace(), j.store.Writable()
	wanted, err := meta.Read(j.db, func(tx *meta.Tx) [loanKinds]int64 {
		return [...]int64{forStripes: loanSize(tx.Counters(), space, disks), forSets: loanForSets(tx.Counters(), tx.LongestMember())}
	})
	if err != nil {
		return true // a checkpoint would fail too
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	var held int64
	for kind, size := range wanted {
		if size > j.loans[kind] || size < j.loans[kind]/4 {
			j.loans[kind] = size
		}
		held += j.loans[kind]
		if j.borrowers[kind] > 0 {
			held = 0
		}
	}
	return j.db.Ballast(held)
}

func (j *journalSpace) addBorrowers(kind loanKind, n int) {
	j.mu.Lock()
	j.borrowers[kind] += n
	j.mu.Unlock()
	j.restoreBallast()
}

func (j *journalSpace) lend(kind loanKind, fn func() error) error {
	j.addBorrowers(kind, +1)
	defer j.addBorrowers(kind, -1)
	return fn()
}

// Borrow runs fn with the room that is held back for compacting and regrouping.
func (c *Committer) Borrow(fn func() error) error { return c.space.lend(forSets, fn) }

// Checkpoint replaces the journal's log by a copy of the index.
func (c *Committer) Checkpoint() error { return c.space.checkpoint() }

// MeasureJournal sets room aside for the journal. Call it once the journal has its disks.
func (c *Committer) MeasureJournal() {
	c.space.measure()
	c.parts.Ledger.Promise(0) // so that LastSpace has figures
}
