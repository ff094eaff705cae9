package tend

import (
	"context"
	"sync"
	"time"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// Census counts the files that are not as they should be.
type Census struct {
	Degraded, Approximate, Lost int64
	// Margins is how many more disks each tier can lose, or -1 if it has lost bytes.
	Margins [meta.Tiers]int
	// Domains has what the loss of each failure domain would cost, by its name.
	Domains map[string]Exposure
	// Stale says that a newer count is under way.
	Stale bool
	// Unchecked counts the disks that are present but have yet to be searched for missing shards.
	Unchecked int
}

type censusTaker struct {
	mu           sync.Mutex
	last         Census
	err          error
	took         time.Duration
	taken        bool
	era, version uint64
	running      chan struct{}
}

// inodeSet is a bitmap, in pages, since inode numbers are sparse in an old pool.
type inodeSet map[meta.Ino]*[16]uint64

func (s inodeSet) add(ino meta.Ino) (isNew bool) {
	page := s[ino/1024]
	if page == nil {
		page = new([16]uint64)
		s[ino/1024] = page
	}
	word, bit := &page[ino%1024/64], uint64(1)<<(ino%64)
	isNew, *word = *word&bit == 0, *word|bit
	return isNew
}

// Census returns the counts, from the index alone. It waits for a new count only while that is likely to be
// quick, or the pool is small and the last one says nothing of the disks as they are now.
func (t *Tender) Census() (Census, error) {
	unchecked := t.inventory.unchecked()
	c, err := t.latestCount()
	c.Unchecked = unchecked
	return c, err
}

func (t *Tender) latestCount() (Census, error) {
	c := &t.census
	for round := range 2 {
		running, patience := c.refresh(t)
		if running == nil {
			break
		}
		select {
		case <-running:
			continue
		case <-time.After(patience >> round):
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		stale := c.last
		stale.Stale = true
		return stale, nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.last, c.err
}

func (c *censusTaker) refresh(t *Tender) (running chan struct{}, patience time.Duration) {
	const quick = 20 * time.Millisecond
	p := t.pool
	era, version, complete := p.LossEra(), p.Version(), len(t.disksNow(false).away) == 0
	counters, _ := view(p, (*meta.Tx).Counters) // the count reports a fault
	large := counters.Inodes+int64(counters.NextStripe) > 50_000
	c.mu.Lock()
	defer c.mu.Unlock()
	current := c.taken && c.err == nil && c.era == era
	whole := complete && c.last.Degraded+c.last.Approximate+c.last.Lost == 0
	if current && (c.version == version || whole && c.took > quick) || t.life.Err() != nil {
		return nil, 0
	}
	if c.running == nil {
		done := make(chan struct{})
		c.running = done
		go func() {
			defer close(done)
			began := time.Now()
			counts, err := t.count(t.life, nil)
			c.mu.Lock()
			defer c.mu.Unlock()
			c.last, c.err, c.took, c.taken, c.running = counts, err, time.Since(began), true, nil
			c.era, c.version = era, version
		}()
	}
	if current && c.took > quick || c.taken && large {
		return c.running, quick
	}
	return c.running, 3 * time.Second
}

func (c *censusTaker) wait() {
	c.mu.Lock()
	running := c.running
	c.mu.Unlock()
	if running != nil {
		<-running
	}
}

// fresh waits for a count that began after the call.
func (c *censusTaker) fresh(t *Tender) {
	c.wait()
	c.refresh(t)
	c.wait()
}

// Damaged passes on each file that is approximate or lost.
func (t *Tender) Damaged(ctx context.Context, fn func(meta.Ino, pool.State) error) error {
	_, err := t.count(ctx, fn)
	return err
}

func (t *Tender) count(ctx context.Context, damaged func(meta.Ino, pool.State) error) (c Census, err error) {
	p := t.pool
	for tier := range meta.Tiers {
		c.Margins[tier] = min(meta.Class{Tier: tier}.Protection(p.Scheme()).Tolerance(), max(0, p.Store.Writable()-1))
	}
	orphans, err := view(p, (*meta.Tx).Orphans)
	if err != nil {
		return c, err
	}
	weak, judged := inodeSet{}, inodeSet{}
	for _, ino := range orphans {
		weak.add(ino)
		judged.add(ino)
	}
	var seen [meta.Tiers]bool
	domains := t.surveyDomains()
	c.Domains = domains.exposures
	err = t.eachStripe(ctx, 0, func(s meta.Stripe) error {
		health := p.Store.Health(s.Record)
		margin, tier := health.Margin(), s.Class.Tier
		domains.count(health, margin, tier, s.Live)
		if !seen[tier] || margin < c.Margins[tier] {
			c.Margins[tier], seen[tier] = margin, true
		}
		if margin >= s.Class.Protection(p.Scheme()).Tolerance() && health.Flawed() == 0 {
			return nil
		}
		users, err := view(p, func(tx *meta.Tx) (users []meta.Ino) {
			for u := range tx.Users(s.ID) {
				if !u.Ino.IsSketch() {
					users = append(users, u.Ino)
				}
			}
			return users
		})
		for _, ino := range users {
			if weak.add(ino) {
				c.Degraded++
			}
			if margin >= 0 || err != nil || !judged.add(ino) {
				continue
			}
			// A file that has been deleted since is no longer damaged.
			switch state, _ := p.State(ino); state {
			case pool.Approximate:
				c.Degraded, c.Approximate = c.Degraded-1, c.Approximate+1
				err = report(damaged, ino, state)
			case pool.Lost:
				c.Degraded, c.Lost = c.Degraded-1, c.Lost+1
				err = report(damaged, ino, state)
			}
		}
		return err
	})
	// What an empty tier will risk is worth knowing before it is filled.
	for _, tier := range []meta.Tier{meta.Cold, meta.Delta} {
		if seen[tier] {
			continue
		} else if health, ok := p.Store.Foresee(meta.Class{Tier: tier}.Protection(p.Scheme())); ok {
			domains.count(health, health.Margin(), tier, 0)
		}
	}
	return c, err
}

func report(to func(meta.Ino, pool.State) error, ino meta.Ino, state pool.State) error {
	if to == nil {
		return nil
	}
	return to(ino, state)
}
