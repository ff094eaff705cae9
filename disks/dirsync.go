package disks

import (
	"sync"
	"sync/atomic"
)

// nameSyncs lets the new names in a directory share one sync of it.
type nameSyncs struct {
	// created numbers the names, in the order in which they were made.
	created atomic.Uint64

	// mu is held during a sync, and guards the rest: the directory that was synced last, and the newest name by then.
	mu      sync.Mutex
	dir     string
	covered uint64
}

// sync makes the name with that number durable, with fsync unless an earlier call has done so.
func (n *nameSyncs) sync(dir string, number uint64, fsync func(dir string) error) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if dir == n.dir && number <= n.covered {
		return nil
	}
	newest := n.created.Load()
	if err := fsync(dir); err != nil {
		return err
	}
	n.dir, n.covered = dir, newest
	return nil
}
