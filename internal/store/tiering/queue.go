package tiering

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/wake"
)

// maxUrgent bounds the files that wait to be moved out of turn.
const maxUrgent = 4096

// Queue finds the files whose target has changed with a policy, a name or a temperature, and has them moved ahead of
// others. The metadata records what is to do; only the order is kept in memory.
type Queue struct {
	// Grown is raised when there is more to move.
	Grown wake.Event

	rules *Rules
	busy  atomic.Bool // there may be urgent files, or trees to walk

	mu     sync.Mutex
	urgent []meta.Ino
}

// NewQueue returns an empty queue.
func NewQueue(rules *Rules) *Queue { return &Queue{rules: rules} }

// requeue has all of a file looked at, without waiting for it to fall quiet.
func requeue(tx *meta.Tx, n *meta.Inode) { tx.Enqueue(n.Ino, 0, n.Size, time.Now().Add(-time.Hour)) }

// reapply has a file, or all below a directory, brought to its target.
func (q *Queue) reapply(tx *meta.Tx, n *meta.Inode) {
	if n.IsDir() {
		tx.SetWalk(n.Ino, 0)
	} else {
		requeue(tx, n)
	}
	tx.OnSuccess(func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		if n.IsFile() && len(q.urgent) < maxUrgent {
			q.urgent = append(q.urgent, n.Ino)
		}
		q.busy.Store(true)
		q.Grown.Raise()
	})
}

// Requeue has a file brought to its target, ahead of others.
func (q *Queue) Requeue(tx *meta.Tx, n *meta.Inode) { q.reapply(tx, n) }

// Resume takes up what the last mount left undone. If the pool's parities have changed since, so may the strongest
// of a file's policies; and an older release may have let a policy reach too far.
func (q *Queue) Resume(tx *meta.Tx) {
	if _, walking := tx.NextWalk(); walking {
		q.busy.Store(true)
	}
	if !tx.HasPolicies() {
		return
	}
	newParities := tx.NotePolicies(q.rules.Parities())
	newOrigins := tx.NoteOrigins()
	if newParities || newOrigins {
		tx.SetWalk(meta.Root, 0)
	}
	q.busy.Store(true)
}

// Busy reports, cheaply, whether NextUrgent may have work.
func (q *Queue) Busy() bool { return q.busy.Load() }

// NextUrgent walks a little of the trees whose policy has changed, or else passes take the files that are to be moved
// first. Call it, in an update each time, for as long as Busy holds.
func (q *Queue) NextUrgent(tx *meta.Tx, take func([]meta.Ino)) {
	at, walking := tx.NextWalk()
	if walking && q.urgentCount() < maxUrgent/2 {
		q.walk(tx, at)
		return
	}
	tx.OnSuccess(func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		take(q.urgent)
		q.urgent = nil
		q.busy.Store(walking)
	})
}

func (q *Queue) urgentCount() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.urgent)
}

func (q *Queue) walk(tx *meta.Tx, at meta.Link) {
	const step = 64
	var entries []meta.Entry
	for e := range tx.Entries(at.Dir, at.Cookie) {
		entries = append(entries, e)
		if len(entries) == step {
			break
		}
	}
	if len(entries) == step {
		tx.SetWalk(at.Dir, entries[step-1].Cookie)
	} else {
		tx.EndWalk(at.Dir)
	}
	r := q.rules.Resolver(tx)
	for _, e := range entries {
		if n := tx.NeedInode(e.Ino); n.IsDir() || n.IsFile() && q.rules.Misplaced(tx, n, r.Target(n)) {
			q.reapply(tx, n)
		} else {
			q.rules.QueueIfAway(tx, n)
		}
	}
}
