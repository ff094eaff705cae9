package stripe

import (
	"sync"
	"time"
)

// SyncBatch is how many stripes are synced together. A sync costs a hard disk a few seeks, about as much time as
// one or two shards, and it can start this many calls at once.
const SyncBatch = 32

// SyncGroup gathers unsynced stripes into batches.
type SyncGroup struct {
	// Linger is how long a batch that is not full waits for another stripe.
	Linger time.Duration

	mu   sync.Mutex
	open *syncBatch
}

type syncBatch struct {
	stripes []*Unsynced
	timer   *time.Timer
	done    chan struct{}
}

// Add returns a channel that is closed once Sync has been tried on u.
func (g *SyncGroup) Add(u *Unsynced) <-chan struct{} {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.open == nil {
		g.open = &syncBatch{done: make(chan struct{}), timer: time.AfterFunc(g.Linger, g.Flush)}
	}
	batch := g.open
	batch.stripes = append(batch.stripes, u)
	batch.timer.Reset(g.Linger)
	if len(batch.stripes) == SyncBatch {
		g.start()
	}
	return batch.done
}

// Flush starts to sync the stripes that have been added.
func (g *SyncGroup) Flush() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.open != nil {
		g.start()
	}
}

// start ends the open batch. The caller holds mu.
func (g *SyncGroup) start() {
	batch := g.open
	g.open = nil
	batch.timer.Stop()
	go func() {
		defer close(batch.done)
		Sync(batch.stripes...)
	}()
}
