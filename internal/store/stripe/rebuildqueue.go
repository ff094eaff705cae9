package stripe

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/apprfs/apprfs/disks"
)

// RebuildBatch is how many rebuilt shards are synced together.
const RebuildBatch = 256

// rebuildLinger bounds how long rebuilt shards wait to be synced while the next rebuild is stuck.
const rebuildLinger = 5 * time.Second

// rebuildQueue orders the rebuilds that run at once, for the sake of disks that seek. Each starts to read as the one
// before asks for its last slice, and to write when that one has written. Their shards are synced in batches.
type rebuildQueue struct {
	syncs SyncGroup

	mu sync.Mutex
	// reading says that some rebuild has the turn to read, for which the waiting ones wait.
	reading bool
	waiting []*rebuildTicket
	// lastWritten is the written channel of the last to have had the turn.
	lastWritten chan struct{}
	// unwritten counts the rebuilds that have joined and not left.
	unwritten int
}

// rebuildTicket is one rebuild's place in the queue.
type rebuildTicket struct {
	queue *rebuildQueue
	id    ID
	// passTurn lets the next one read, and leave lets it write. Both may be called more than once.
	passTurn, leave func()
	// These are closed when it is this one's turn, when the one before has written, and when this one has.
	turn, before, written chan struct{}
}

// join returns when it is the caller's turn to read.
func (q *rebuildQueue) join(id ID) *rebuildTicket {
	t := &rebuildTicket{queue: q, id: id, turn: make(chan struct{}), written: make(chan struct{})}
	t.passTurn = sync.OnceFunc(func() {
		t.awaitWriter() // so that no more than two hold memory
		q.mu.Lock()
		defer q.mu.Unlock()
		q.callNext()
	})
	t.leave = sync.OnceFunc(func() {
		t.passTurn()
		close(t.written)
		q.mu.Lock()
		q.unwritten--
		q.mu.Unlock()
		q.flushIfIdle()
	})
	q.mu.Lock()
	q.unwritten++
	q.waiting = append(q.waiting, t)
	if !q.reading {
		q.callNext()
	}
	q.mu.Unlock()
	<-t.turn
	return t
}

// callNext gives the turn to the oldest stripe, since stripes lie on the disks roughly in the order of their IDs.
// The caller holds mu.
func (q *rebuildQueue) callNext() {
	q.reading = len(q.waiting) > 0
	if !q.reading {
		return
	}
	slices.SortFunc(q.waiting, func(a, b *rebuildTicket) int { return cmp.Compare(a.id, b.id) })
	t := q.waiting[0]
	q.waiting = q.waiting[1:]
	t.before = q.lastWritten
	q.lastWritten = t.written
	close(t.turn)
}

// flushIfIdle syncs a batch that no other rebuild is about to add to.
func (q *rebuildQueue) flushIfIdle() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.unwritten == 0 {
		q.syncs.Flush()
	}
}

// awaitWriter returns when the rebuild before this one has written.
func (t *rebuildTicket) awaitWriter() {
	if t.before != nil {
		<-t.before
	}
}

// sync leaves the queue, and syncs a rebuilt shard in a batch with others. The file stays open.
func (t *rebuildTicket) sync(d *disks.Disk, file disks.Writer) error {
	u := &Unsynced{disks: []*disks.Disk{d}, files: []disks.Writer{borrowedFile{file}}, failures: make([]error, 1)}
	synced := t.queue.syncs.Add(u)
	t.leave()
	t.queue.flushIfIdle() // another shard of this stripe may have left already
	<-synced
	return u.Err()
}

// borrowedFile is a file that its owner closes.
type borrowedFile struct{ disks.Writer }

func (borrowedFile) Close() error { return nil }
