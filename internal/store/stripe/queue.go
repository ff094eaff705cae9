package stripe

import (
	"slices"
	"time"

	"github.com/apprfs/apprfs/disks"
)

// slowRun is far longer than a sound hard disk takes over one run, seeks included.
const slowRun = disks.Patience / 5

// diskQueue holds the runs that are to be read ahead from one local disk. They are read one at a time and in order:
// reads that are under way together overtake each other, and the disk then seeks between them. A read that somebody
// needs now does not queue. The disk sees one call however long the queue is, so it never looks stalled by our own
// backlog. cache.mu guards a queue, which exists only while it has work.
type diskQueue struct {
	waiting []*run
	// current has been under way since began.
	current *run
	began   time.Time
	// pace is a moving average of the time that a run takes.
	pace time.Duration
}

func (q *diskQueue) slow() bool {
	return q.pace > slowRun || q.current != nil && time.Since(q.began) > slowRun
}

// enqueue has a new run read in its turn. The caller holds mu.
func (c *cache) enqueue(r *run) {
	if r.disk.Remote() {
		go c.load(r) // a store does not seek, and is only fast with many requests at once
		return
	}
	q := c.queues[r.disk]
	if q == nil {
		q = &diskQueue{}
		c.queues[r.disk] = q
		go c.work(r.disk, q)
	}
	r.queuedAt = time.Now()
	q.waiting = append(q.waiting, r)
}

func (c *cache) work(d *disks.Disk, q *diskQueue) {
	for r := c.next(d, q); r != nil; r = c.next(d, q) {
		c.load(r)
	}
}

// next returns the run to read now. If there is none, it removes the queue.
func (c *cache) next(d *disks.Disk, q *diskQueue) *run {
	c.mu.Lock()
	defer c.mu.Unlock()
	if q.current != nil {
		took := time.Since(q.began)
		q.pace = (3*q.pace + took) / 4
		c.quickness.note(q.current, took)
	}
	for len(q.waiting) > 0 {
		r := q.waiting[0]
		q.waiting = slices.Delete(q.waiting, 0, 1)
		if r.refs > 1 {
			q.current = r
			q.began = time.Now()
			return r
		}
		c.finish(r) // it has been evicted, and nobody waits for it
	}
	delete(c.queues, d)
	return nil
}

// skipShard ends the waiting runs of a shard that has just failed slowly. Bad sectors come in clusters, and each may
// hold up the drive for a minute. The caller holds mu.
func (c *cache) skipShard(src source) {
	q := c.queues[src.disk]
	if q == nil {
		return
	}
	q.waiting = slices.DeleteFunc(q.waiting, func(r *run) bool {
		if r.source != src {
			return false
		}
		r.vague = true
		c.finish(r)
		return true
	})
}

// hurry starts a run at once if it is still waiting, so that it is not held up by a read that is stuck.
func (c *cache) hurry(r *run) {
	c.mu.Lock()
	defer c.mu.Unlock()
	q := c.queues[r.disk]
	if q == nil {
		return
	}
	if i := slices.Index(q.waiting, r); i >= 0 {
		q.waiting = slices.Delete(q.waiting, i, i+1)
		go c.load(r)
	}
}

// advancing reports whether a run is in a queue that moves at a sound disk's pace. To decode it from the other disks
// would then only add to their work.
func (c *cache) advancing(r *run) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	q := c.queues[r.disk]
	return q != nil && !q.slow() && (q.current == r || slices.Contains(q.waiting, r))
}

// lagging reports whether a disk is slow, and has fallen far behind with its queue.
func (c *cache) lagging(d *disks.Disk) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	q := c.queues[d]
	return q != nil && q.slow() && len(q.waiting) > 0 && time.Since(q.waiting[0].queuedAt) > disks.Patience
}
