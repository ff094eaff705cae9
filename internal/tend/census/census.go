// Package census counts the files that are not as they should be, and how many more disks each tier can lose. It
// reads only the index, so it wakes no disk.
package census

import (
	"context"
	"sync"
	"time"

	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

const (
	// quick is how long a count may take and still be made for every status.
	quick = 20 * time.Millisecond
	// patience is how long a status waits for a count when the last one says nothing of the disks as they are now.
	patience = 3 * time.Second
	// largePool is the inodes and stripes from which a count is not waited for.
	largePool = 50_000
)

// Counts are the outcome of a census.
type Counts struct {
	Degraded, Approximate, Lost int64
	// Margins is how many more disks each tier can lose, or -1 if it has lost bytes.
	Margins [meta.Tiers]int
	// Domains has what the loss of each failure domain would cost, by its name.
	Domains map[string]Exposure
	// Stale says that a newer count is under way.
	Stale bool
	// Unchecked counts the disks that are present but have yet to be searched for missing shards.
	Unchecked int
	// flawedTrash says that a deleted file is not whole, which counts only once it is brought back.
	flawedTrash bool
}

// Members lists a pool's disks.
type Members interface{ All() []members.Status }

// Parts are what a Census works with.
type Parts struct {
	DB      *meta.DB
	Store   *stripe.Store
	Rules   *tiering.Rules
	Files   *content.Reader
	Losses  *content.Losses
	Members Members
	// Version changes whenever the metadata does.
	Version func() uint64
	// Unchecked counts the disks that may lack shards without anyone knowing.
	Unchecked func() int
}

// Census keeps the last count, and makes a new one when it is asked and that may differ.
type Census struct {
	life  context.Context
	parts Parts

	mu      sync.Mutex
	last    *result
	running chan struct{} // closed when the count under way ends
}

type result struct {
	counts  Counts
	err     error
	took    time.Duration
	era     content.Era
	version uint64
}

// New returns a Census that counts until life ends.
func New(life context.Context, parts Parts) *Census { return &Census{life: life, parts: parts} }

// Counts waits for a new count only while that is likely to be quick, or the pool is small and the last one says
// nothing of the disks as they are now.
func (c *Census) Counts() (Counts, error) {
	unchecked := c.parts.Unchecked()
	stale := !c.awaitCurrent()
	c.mu.Lock()
	defer c.mu.Unlock()
	var last result
	if c.last != nil {
		last = *c.last
	}
	last.counts.Unchecked = unchecked
	if stale {
		last.counts.Stale = true
		return last.counts, nil
	}
	return last.counts, last.err
}

// awaitCurrent waits for two counts at most, since the first may have begun before the last change.
func (c *Census) awaitCurrent() bool {
	for round := range 2 {
		running, wait := c.refresh()
		if running == nil {
			break
		}
		select {
		case <-running:
		case <-time.After(wait >> round):
			return false
		}
	}
	return true
}

// refresh starts a count if one is needed, and says how long it is worth waiting for.
func (c *Census) refresh() (running chan struct{}, wait time.Duration) {
	era, version := c.parts.Losses.Era(), c.parts.Version()
	complete := true
	for _, m := range c.parts.Members.All() {
		complete = complete && (m.Role != meta.Active || m.Disk.Writable())
	}
	counters, _ := meta.Read(c.parts.DB, (*meta.Tx).Counters) // the count reports a fault
	large := counters.Inodes+int64(counters.NextStripe) > largePool

	c.mu.Lock()
	defer c.mu.Unlock()
	last := c.last
	sameEra := last != nil && last.err == nil && last.era == era
	slow := sameEra && last.took > quick
	// While nothing is wrong, changes to files cannot make it so.
	whole := sameEra && complete && last.counts.Degraded+last.counts.Approximate+last.counts.Lost == 0 && !last.counts.flawedTrash
	if sameEra && last.version == version || whole && slow || c.life.Err() != nil {
		return nil, 0
	}
	if c.running == nil {
		c.running = make(chan struct{})
		go c.take(result{era: era, version: version})
	}
	if slow || last != nil && large {
		return c.running, quick
	}
	return c.running, patience
}

func (c *Census) take(r result) {
	began := time.Now()
	r.counts, r.err = c.count(c.life, nil)
	r.took = time.Since(began)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.last = &r
	close(c.running)
	c.running = nil
}

// Step is part of schedule.Job. Counts are made only when they are asked for.
func (c *Census) Step(context.Context) (time.Duration, error) { return schedule.Never, nil }

// Settle waits for a count that began after the call.
func (c *Census) Settle(context.Context) error {
	c.Stop()
	c.refresh()
	c.Stop()
	return nil
}

// Stop waits for the count under way, if there is one.
func (c *Census) Stop() {
	c.mu.Lock()
	running := c.running
	c.mu.Unlock()
	if running != nil {
		<-running
	}
}
