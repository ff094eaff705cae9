package stripe

import (
	"container/list"
	"sync"
	"sync/atomic"

	"github.com/apprfs/apprfs/disks"
)

// maxRun is the most blocks that one disk read takes, and maxRemoteRun the most that one request to a store does.
const maxRun, maxRemoteRun = 16, 64

type blockKey struct {
	source
	block int
}

// cache shares reads between neighbouring small files, read-ahead and reconstruction. It drops first the runs whose
// bytes have all been served, since the kernel keeps what is used again, and then the oldest. So most of it can hold
// read-ahead, and a fast reader does not push out that of a slow one.
type cache struct {
	mu      sync.Mutex
	limit   int64
	spare   spare
	held    int64
	loading int64
	blocks  map[blockKey]*run
	// Each run is in one of these lists, oldest first.
	fresh, spent list.List
	spentBytes   int64
	queues       map[*disks.Disk]*diskQueue
	quickness    quickness
	// streams is how many programs last read in order.
	streams atomic.Int64
	// decoded is the most shards that have been read for each byte of a home shard whose disk is missing.
	decoded atomic.Int64
	// failedSlowly is told of such a run before its readers are, since they have mostly stopped waiting for it.
	failedSlowly func(*run)
}

// runLength returns the most blocks to read at once. Long runs must leave each stream room in the cache.
func (c *cache) runLength(d *disks.Disk) int {
	if !d.Remote() {
		return maxRun
	}
	blocks := maxRemoteRun
	for blocks > maxRun && int64(blocks)*blockSize*8*max(1, c.streams.Load()) > c.limit {
		blocks /= 2
	}
	return blocks
}

func newCache(limit, extra int64, failedSlowly func(*run)) *cache {
	return &cache{limit: limit, spare: spare{total: extra}, blocks: map[blockKey]*run{}, queues: map[*disks.Disk]*diskQueue{}, failedSlowly: failedSlowly}
}

// get returns the run that holds block, and if there is none starts one that reaches at most to until.
func (c *cache) get(src source, g geometry, block, until int) *run {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.blocks[blockKey{src, block}]
	if r == nil {
		r = c.add(src, g, block, until)
		go c.load(r)
	}
	r.refs++
	return r
}

// finished is get for a block that has been read already; otherwise it returns nil.
func (c *cache) finished(src source, block int) *run {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.blocks[blockKey{src, block}]
	if r == nil || !r.done() {
		return nil
	}
	r.refs++
	return r
}

// retain takes one more reference to a run that the caller holds.
func (c *cache) retain(r *run) {
	c.mu.Lock()
	defer c.mu.Unlock()
	r.refs++
}

func (c *cache) has(src source, block int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.blocks[blockKey{src, block}] != nil
}

// prefetch starts reading those of blocks [from, to) that are not at hand. Unless they are sure to be needed,
// it stops when much is under way already.
func (c *cache) prefetch(src source, g geometry, from, to int, sure bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	length := c.runLength(src.disk)
	room := c.capacity()
	if src.disk.Remote() {
		// A long run reaches past what was asked for, which must not make the next be skipped.
		room = room/2 + int64(length-maxRun)*blockSize*2
	}
	for from < to && (sure || c.loading < room) {
		r := c.blocks[blockKey{src, from}]
		if r == nil {
			r = c.add(src, g, from, min(to, (from/length+1)*length))
			c.enqueue(r)
		}
		from = r.to
	}
}

// private queues a read of blocks [from, to), with the header if they are the first. The run is the caller's alone, to
// release: it comes from the disk whatever the cache holds, and takes no room there.
func (c *cache) private(src source, g geometry, from, to int) *run {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.newRun(src, g, from, to)
	if from == 0 {
		r.lead = headerSize
	}
	c.enqueue(r)
	return r
}

// newRun returns a run with a reference for its load, and one more.
func (c *cache) newRun(src source, g geometry, from, to int) *run {
	r := &run{source: src, geo: g, from: from, to: to, ready: make(chan struct{}), refs: 2}
	c.loading += r.cost()
	return r
}

// add makes room for a run from block, which reaches at most to until. The caller has it loaded.
func (c *cache) add(src source, g geometry, block, until int) *run {
	to := block
	for end := min(until, block+c.runLength(src.disk)); to < end && c.blocks[blockKey{src, to}] == nil; {
		to++
	}
	r := c.newRun(src, g, block, to)
	if block == 0 && src.disk.Remote() {
		r.lead = headerSize // stores serve a whole object faster than all but its start
	}
	for ; block < to; block++ {
		c.blocks[blockKey{src, block}] = r
	}
	c.held += r.cost()
	c.shrink()
	r.listed = c.fresh.PushBack(r)
	return r
}

func (c *cache) shrink() {
	for c.held > c.capacity() && c.fresh.Len()+c.spent.Len() > 0 {
		// Some spent runs stay, for a reader that steps back a little.
		from := &c.fresh
		if c.spentBytes > c.limit/16 || c.fresh.Len() == 0 {
			from = &c.spent
		}
		c.evict(from.Front().Value.(*run))
	}
}

// load is called without mu.
func (c *cache) load(r *run) {
	slow := r.load()
	if slow {
		c.failedSlowly(r)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if slow {
		c.skipShard(r.source)
	}
	c.finish(r)
}

func (c *cache) finish(r *run) {
	close(r.ready)
	c.loading -= r.cost()
	c.unref(r)
}

// noteServed counts bytes that a reader has taken from a run.
func (c *cache) noteServed(r *run, bytes int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	r.served += bytes
	if r.served >= r.length() && r.listed != nil && !r.spent {
		c.fresh.Remove(r.listed)
		r.listed = c.spent.PushBack(r)
		r.spent = true
		c.spentBytes += r.cost()
	}
	// A buffer that is used again soon is still in the processor's cache.
	for c.quickness.quick() && c.spentBytes > c.limit/16 {
		c.evict(c.spent.Front().Value.(*run))
	}
}

func (c *cache) evict(r *run) {
	if r.listed == nil {
		return
	}
	if r.spent {
		c.spent.Remove(r.listed)
		c.spentBytes -= r.cost()
	} else {
		c.fresh.Remove(r.listed)
	}
	r.listed = nil
	c.held -= r.cost()
	for block := r.from; block < r.to; block++ {
		delete(c.blocks, blockKey{r.source, block})
	}
	c.unref(r)
}

func (c *cache) unref(r *run) {
	r.refs--
	if r.refs == 0 && r.buf != nil && !r.tainted {
		r.buf.Put()
	}
}

// release gives back a run from get. One with bad blocks is not kept, so that the disk is asked again.
func (c *cache) release(r *run) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if r.done() && r.good != 1<<(r.to-r.from)-1 {
		c.evict(r)
	}
	c.unref(r)
}

func (c *cache) drop(match func(*run) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, runs := range []*list.List{&c.fresh, &c.spent} {
		for e := runs.Front(); e != nil; {
			r := e.Value.(*run)
			e = e.Next()
			if match(r) {
				c.evict(r)
			}
		}
	}
}
