package stripe

import (
	"sync"
	"time"
)

// SyncGroup gathers unsynced stripes into batches. A sync costs a hard disk as much time as two or three shards,
// however many it is for.
type SyncGroup struct {
	// Size is the stripes in a full batch.
	Size int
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
	if len(batch.stripes) == g.Size {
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
