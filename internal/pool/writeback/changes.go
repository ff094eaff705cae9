package writeback

import (
	"sync/atomic"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/wake"
)

// Changes counts the changes to the metadata, and tells the Committer that there are some.
type Changes struct {
	db      *meta.DB
	version atomic.Uint64
	waiting wake.Signal
}

// NewChanges returns the counter of db's changes.
func NewChanges(db *meta.DB) *Changes { return &Changes{db: db, waiting: wake.NewSignal()} }

// Version changes whenever the metadata does.
func (c *Changes) Version() uint64 { return c.version.Load() }

// Update changes the metadata, and has it committed soon. Unlike Committer.Update it never waits for a commit, and so
// sets no bound to memory.
func (c *Changes) Update(fn func(*meta.Tx) error) error {
	defer c.Made()
	return c.db.Update(fn)
}

// Made says that the metadata has been changed directly.
func (c *Changes) Made() {
	c.version.Add(1)
	c.waiting.Raise()
}
