package stripe

import (
	"cmp"
	"slices"
	"sync"
	"time"
)

// convoyWait bounds how long a rebuilt shard waits for others to be synced with.
const convoyWait = 15 * time.Second

// convoy orders the rebuilds that run at once, for the sake of disks that seek. Each starts to read as the one
// before asks for its last slice, and to write when that one has written. They sync together, which a filesystem
// does in one commit.
type convoy struct {
	mu      sync.Mutex
	reading bool
	waiting []*convoyPlace
	written chan struct{} // of the last to have had the turn
	moving  int
	arrived chan struct{} // closed when moving falls to zero
}

// convoyPlace is one rebuild's part in the convoy. Its functions may be called more than once.
type convoyPlace struct {
	id              ID
	passTurn, leave func()
	// Each is closed when: it is this one's turn; the one before has written; this one has; all have.
	turn, before, written, arrived chan struct{}
}

// join returns when it is the caller's turn to read.
func (c *convoy) join(id ID) *convoyPlace {
	p := &convoyPlace{id: id, turn: make(chan struct{}), written: make(chan struct{})}
	p.passTurn = sync.OnceFunc(func() {
		p.awaitWriter() // so that no more than two hold memory
		c.mu.Lock()
		defer c.mu.Unlock()
		c.callNext()
	})
	p.leave = sync.OnceFunc(func() {
		p.passTurn()
		close(p.written)
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.moving--; c.moving == 0 {
			close(c.arrived)
		}
	})
	c.mu.Lock()
	if c.moving++; c.moving == 1 {
		c.arrived = make(chan struct{})
	}
	if p.arrived, c.waiting = c.arrived, append(c.waiting, p); !c.reading {
		c.callNext()
	}
	c.mu.Unlock()
	<-p.turn
	return p
}

// callNext gives the turn to the oldest stripe, since stripes lie on the disks roughly in the order of their IDs.
func (c *convoy) callNext() {
	if c.reading = len(c.waiting) > 0; c.reading {
		slices.SortFunc(c.waiting, func(a, b *convoyPlace) int { return cmp.Compare(a.id, b.id) })
		p := c.waiting[0]
		c.waiting, p.before, c.written = c.waiting[1:], c.written, p.written
		close(p.turn)
	}
}

// awaitWriter returns when the rebuild before this one has written.
func (p *convoyPlace) awaitWriter() {
	if p.before != nil {
		<-p.before
	}
}

// awaitOthers leaves the convoy, and returns when it is time to sync.
func (p *convoyPlace) awaitOthers() {
	p.leave()
	select {
	case <-p.arrived:
	case <-time.After(convoyWait):
	}
}
