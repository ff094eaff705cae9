package heat

import (
	"sync"
	"sync/atomic"
	"time"
)

// Counting says where uses are counted.
type Counting struct {
	Table *Table
	Now   func() time.Time
	// NewFilesHot makes files hot from their creation.
	NewFilesHot bool
}

// Counter turns what programs do with open files into uses. The zero value counts nothing until Start.
type Counter struct {
	counting atomic.Pointer[Counting]
	beat     atomic.Int64

	// mu comes before that of any Use.
	mu   sync.Mutex
	open map[*Use]struct{}
}

// Start begins the counting.
func (c *Counter) Start(counting Counting) { c.counting.Store(&counting) }

// NewFilesHot reports whether files are hot from their creation. If so, RankFirst must follow.
func (c *Counter) NewFilesHot() bool {
	counting := c.counting.Load()
	return counting != nil && counting.NewFilesHot
}

// RankFirst gives a new file the top rank.
func (c *Counter) RankFirst(id ID) { c.counting.Load().Table.RankFirst(id) }

// Read returns what has been counted for a file.
func (c *Counter) Read(id ID) Reading {
	if counting := c.counting.Load(); counting != nil {
		return counting.Table.Read(id)
	}
	return Reading{}
}

// Use is a program's use of a file that it has open. It is nil if nothing is counted.
type Use struct {
	counter *Counter
	id      ID

	mu     sync.Mutex
	handle Handle
	seen   int64 // the last beat with a sign of life
}

// Open counts an open, unless that created the file.
func (c *Counter) Open(id ID, created bool) *Use {
	counting := c.counting.Load()
	if counting == nil {
		return nil
	} else if !created {
		counting.Table.Use(id, counting.Now())
	}
	u := &Use{counter: c, id: id, seen: c.beat.Load()}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.open == nil {
		c.open = map[*Use]struct{}{}
	}
	c.open[u] = struct{}{}
	return u
}

// At notes a read or write.
func (u *Use) At(off int64) {
	if u == nil {
		return
	}
	u.mu.Lock()
	u.seen = u.counter.beat.Load()
	again := u.handle.Request(u.seen, off)
	u.mu.Unlock()
	if again {
		counting := u.counter.counting.Load()
		counting.Table.Use(u.id, counting.Now())
	}
}

// End notes that the file was closed.
func (u *Use) End() {
	if u == nil {
		return
	}
	u.counter.mu.Lock()
	defer u.counter.mu.Unlock()
	delete(u.counter.open, u)
}

// Beat ends one of a slice's beats, and returns the files that were open and silent throughout. Those may be idle,
// or be read from the kernel's cache.
func (c *Counter) Beat() (silent []ID) {
	ended := c.beat.Add(1) - 1
	heard := map[ID]bool{}
	c.mu.Lock()
	defer c.mu.Unlock()
	for u := range c.open {
		u.mu.Lock()
		heard[u.id] = heard[u.id] || u.seen >= ended
		u.mu.Unlock()
	}
	for id, heard := range heard {
		if !heard {
			silent = append(silent, id)
		}
	}
	return silent
}
