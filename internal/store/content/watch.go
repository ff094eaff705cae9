package content

import (
	"math"
	"sync"
	"sync/atomic"

	"github.com/apprfs/apprfs/internal/store/meta"
)

// Unchanged is above every offset.
const Unchanged = math.MaxInt64

// Watch follows the changes to a file while background work reads it.
type Watch struct {
	// Size is how much of the file was in extents or holes when the watch began.
	Size int64
	low  atomic.Int64
}

// Low returns the lowest offset that has changed since, or Unchanged.
func (w *Watch) Low() int64 { return w.low.Load() }

// Intact reports whether the watched bytes are still as they were. The file may have grown.
func (w *Watch) Intact() bool { return w.Low() >= w.Size }

// Watches holds at most one Watch for each file. They change only within updates of the metadata, so what one says
// within a transaction holds until that ends.
type Watches struct {
	memory Memory

	mu    sync.Mutex
	files map[meta.Ino]*Watch
}

// NewWatches returns an empty set.
func NewWatches(memory Memory) *Watches {
	return &Watches{memory: memory, files: map[meta.Ino]*Watch{}}
}

// Start begins to watch n, within an update. Bytes that are in memory count as changed.
func (ws *Watches) Start(tx *meta.Tx, n *meta.Inode) *Watch {
	w := &Watch{Size: n.Size}
	w.low.Store(Unchanged)
	if written := ws.memory.Runs(n.Ino, 0, meta.MaxSize); len(written) > 0 {
		w.Size = max(n.Mapped, written[0].Off)
		w.low.Store(written[0].Off)
	}
	tx.OnSuccess(func() {
		ws.mu.Lock()
		defer ws.mu.Unlock()
		ws.files[n.Ino] = w
	})
	return w
}

// Stop ends a file's watch.
func (ws *Watches) Stop(ino meta.Ino) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	delete(ws.files, ino)
}

// Watched reports whether a file has a watch.
func (ws *Watches) Watched(ino meta.Ino) bool {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	return ws.files[ino] != nil
}

// Changed notes a change to a file from an offset on.
func (ws *Watches) Changed(ino meta.Ino, from int64) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if w := ws.files[ino]; w != nil {
		w.low.Store(min(w.Low(), from))
	}
}
