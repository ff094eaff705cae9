package pool

import (
	"sync/atomic"

	"github.com/apprfs/apprfs/internal/wake"
)

// DiskEvents passes on what happens to the disks. It is the pool's members.Host.
type DiskEvents struct {
	// RepairDue is raised when disks or shards go bad or come back.
	RepairDue wake.Event
	// Unswept says that the disks may hold shards that nothing names. A sweep clears it as it begins.
	Unswept atomic.Bool

	pool *Pool
}

// Commit makes a change of members durable.
func (e *DiskEvents) Commit() error { return e.pool.Commit() }

// DisksChanged says that other shards than before can be read. It never blocks.
func (e *DiskEvents) DisksChanged() {
	e.pool.Ledger.Expire()
	e.pool.Losses.Changed()
	e.RepairDue.Raise()
}

// Sweep asks for the disks to be searched for stray shards.
func (e *DiskEvents) Sweep() {
	e.Unswept.Store(true)
	e.RepairDue.Raise()
}
