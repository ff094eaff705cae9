package writeback

import (
	"sync"
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/wake"
)

// Orphans keeps a file that has no name alive for as long as the kernel knows it.
type Orphans struct {
	// freeable is raised when an orphan can be freed.
	freeable wake.Signal

	mu       sync.Mutex
	held     map[meta.Ino]uint64
	nameless map[meta.Ino]bool // and held
	ready    []meta.Ino
	latest   time.Time // when a held file last lost its name
}

// NewOrphans starts with those that the last mount left.
func NewOrphans(left []meta.Ino) *Orphans {
	return &Orphans{freeable: wake.NewSignal(), held: map[meta.Ino]uint64{}, nameless: map[meta.Ino]bool{}, ready: left}
}

// Hold keeps an inode from being freed until it has been forgotten as often.
func (o *Orphans) Hold(ino meta.Ino) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.held[ino]++
}

// Forget undoes n calls of Hold.
func (o *Orphans) Forget(ino meta.Ino, n uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.held[ino] > n {
		o.held[ino] -= n
		return
	}
	delete(o.held, ino)
	if o.nameless[ino] {
		delete(o.nameless, ino)
		o.ready = append(o.ready, ino)
		o.freeable.Raise()
	}
}

// ForgetAll undoes every Hold, once the kernel has let go of the mount.
func (o *Orphans) ForgetAll() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for ino := range o.nameless {
		o.ready = append(o.ready, ino)
	}
	clear(o.held)
	clear(o.nameless)
}

// Add records that an inode has no name.
func (o *Orphans) Add(tx *meta.Tx, ino meta.Ino) {
	tx.SetOrphan(ino, true)
	tx.OnSuccess(func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		if o.held[ino] > 0 {
			o.nameless[ino] = true
			o.latest = time.Now()
		} else {
			o.ready = append(o.ready, ino)
			o.freeable.Raise()
		}
	})
}

// awaitReady reports whether an orphan can be freed now. The kernel forgets a file only after unlink has returned,
// so it waits a moment for one that has just been deleted.
func (o *Orphans) awaitReady() bool {
	const moment = 200 * time.Millisecond
	for ; ; time.Sleep(moment / 50) {
		o.mu.Lock()
		ready := len(o.ready) > 0
		coming := len(o.nameless) > 0 && time.Since(o.latest) < moment
		o.mu.Unlock()
		if ready || !coming {
			return ready
		}
	}
}

// freeEach passes on the orphans that are ready, each until free says that it is done with it.
func (o *Orphans) freeEach(free func(meta.Ino) (done bool, err error)) error {
	o.mu.Lock()
	ready := o.ready
	o.ready = nil
	o.mu.Unlock()
	for len(ready) > 0 {
		done, err := free(ready[0])
		if err != nil {
			o.mu.Lock()
			defer o.mu.Unlock()
			o.ready = append(o.ready, ready...)
			return err
		} else if done {
			ready = ready[1:]
		}
	}
	return nil
}
