package disks

import (
	"sync"
	"sync/atomic"
)

// nameSyncs lets the new files of a directory share one sync of it.
type nameSyncs struct {
	// created numbers the files, in the order in which their names were made.
	created atomic.Uint64

	// mu is held during a sync, and guards the rest: the directory that was synced last, and the newest file by then.
	mu      sync.Mutex
	dir     string
	covered uint64
}

// sync makes the name of the file with that number durable, with fsync unless an earlier call has done so.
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
