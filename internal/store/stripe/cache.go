package stripe

import (
	"container/list"
	"errors"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/buffer"
)

// maxRun is the most blocks that one disk read takes, and maxRemoteRun the most that one request to a store does.
const maxRun, maxRemoteRun = 16, 64

// run is the result of one disk read: consecutive blocks of one shard, each checked.
type run struct {
	source
	from, to int
	ready    chan struct{}
	reported atomic.Uint64 // bit i: block from+i has been noted as bad

	// Set before ready is closed.
	buf     *buffer.Buffer
	lead    int    // the bytes of buf before the first block
	good    uint64 // bit i: block from+i is sound
	missing bool   // there is no such file
	vague   bool   // a read of several blocks failed slowly, and which of them are bad is not known
	tainted bool   // a read failed, and may still write to buf

	// Guarded by cache.mu. The load, the cache and each reader hold a reference.
	refs   int
	listed *list.Element
}

type source struct {
	disk  *disks.Disk
	shard Shard
}

type blockKey struct {
	source
	block int
}

// cache shares reads between neighbouring small files, read-ahead and reconstruction. It drops the oldest
// first: the kernel keeps what is used again, and a run that was read ahead must outlive those already used.
type cache struct {
	mu      sync.Mutex
	limit   int64
	held    int64
	loading int64
	blocks  map[blockKey]*run
	order   list.List
	// begun is closed once the newest run is about to ask its disk. Each waits for the one before, since
	// goroutines start in any order, and a disk that is asked out of order seeks.
	begun chan struct{}
	// streams is how many programs last read in order.
	streams atomic.Int64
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

func newCache(limit int64, failedSlowly func(*run)) *cache {
	return &cache{limit: limit, blocks: map[blockKey]*run{}, failedSlowly: failedSlowly}
}

func (r *run) cost() int64 { return int64(r.to-r.from) * blockSize }

func (r *run) done() bool {
	select {
	case <-r.ready:
		return true
	default:
		return false
	}
}

// get returns the run that holds block, and if there is none starts one that reaches at most to until.
func (c *cache) get(src source, g geometry, block, until int) *run {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.blocks[blockKey{src, block}]
	if r == nil {
		r = c.start(src, g, block, until)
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
	// A long run reaches past what was asked for, which must not make the next be skipped.
	room := c.limit/2 + int64(c.runLength(src.disk)-maxRun)*blockSize*2
	for from < to && (sure || c.loading < room) {
		r := c.blocks[blockKey{src, from}]
		if r == nil {
			r = c.start(src, g, from, to)
		}
		from = r.to
	}
}

func (c *cache) start(src source, g geometry, block, until int) *run {
	r := &run{source: src, from: block, to: block, ready: make(chan struct{}), refs: 2}
	if block == 0 && src.disk.Remote() {
		r.lead = headerSize // stores serve a whole object faster than all but its start
	}
	for end := min(until, block+c.runLength(src.disk)); r.to < end && c.blocks[blockKey{src, r.to}] == nil; {
		c.blocks[blockKey{src, r.to}] = r
		r.to++
	}
	c.held, c.loading = c.held+r.cost(), c.loading+r.cost()
	for c.held > c.limit && c.order.Len() > 0 {
		c.evict(c.order.Front().Value.(*run))
	}
	r.listed = c.order.PushBack(r)
	before, begun := c.begun, make(chan struct{})
	c.begun = begun
	go func() {
		r.buf = buffer.Get(r.lead + g.size(r.from, r.to))
		if before != nil {
			<-before
		}
		close(begun)
		if slow := r.load(g); slow {
			c.failedSlowly(r)
		}
		close(r.ready)
		c.mu.Lock()
		defer c.mu.Unlock()
		c.loading -= r.cost()
		c.unref(r)
	}()
	return r
}

func (c *cache) evict(r *run) {
	if r.listed == nil {
		return
	}
	c.order.Remove(r.listed)
	r.listed, c.held = nil, c.held-r.cost()
	for block := r.from; block < r.to; block++ {
		delete(c.blocks, blockKey{r.source, block})
	}
	c.unref(r)
}

func (c *cache) unref(r *run) {
	if r.refs--; r.refs == 0 && !r.tainted {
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
	for e := c.order.Front(); e != nil; {
		r := e.Value.(*run)
		if e = e.Next(); match(r) {
			c.evict(r)
		}
	}
}

// load reads the run, and reports whether that failed slowly.
func (r *run) load(g geometry) (slow bool) {
	began := time.Now()
	err := r.read(g, r.from, r.to)
	r.missing = errors.Is(err, fs.ErrNotExist)
	r.tainted = abandoned(err)
	slow = slowFailure(r.disk, began, err)
	if err == nil || r.missing || r.to-r.from == 1 || r.disk.Remote() {
		return slow
	}
	// One bad sector fails the whole read, so find out which blocks it spares, as long as that is cheap.
	for block := r.from; block < r.to && !r.tainted && !slow; block++ {
		began = time.Now()
		err = r.read(g, block, block+1)
		r.tainted = abandoned(err)
		slow = slowFailure(r.disk, began, err)
	}
	r.vague = slow
	return slow
}

// abandoned reports whether a read that gave err may still be under way.
func abandoned(err error) bool {
	return errors.Is(err, disks.ErrGone) || errors.Is(err, os.ErrDeadlineExceeded)
}

// slowFailure reports whether a local disk worked long on a read in vain, and would do so again if asked.
func slowFailure(d *disks.Disk, began time.Time, err error) bool {
	if err == nil || d.Remote() || errors.Is(err, fs.ErrNotExist) {
		return false
	}
	return errors.Is(err, os.ErrDeadlineExceeded) || time.Since(began) > disks.Patience
}

func (r *run) read(g geometry, from, to int) error {
	p := r.buf.B[(from-r.from)*blockSize:][:r.lead+g.size(from, to)]
	n, err := r.disk.ReadAt(r.shard.Path(), p, blockOffset(from)-int64(r.lead))
	for block := from; block < to && err == nil; block++ {
		start := r.lead + (block-from)*blockSize
		if end := start + g.size(block, block+1); end <= n && r.shard.sound(p[start:end], block) {
			r.good |= 1 << (block - r.from)
		}
	}
	return err
}

// firstToReport keeps a bad block from being noted again from this run, which may outlive its mending.
func (r *run) firstToReport(block int) bool {
	bit := uint64(1) << (block - r.from)
	return r.reported.Or(bit)&bit == 0
}

// payload returns a block of a finished run, or nil if it is bad.
func (r *run) payload(g geometry, block int) []byte {
	if r.good>>(block-r.from)&1 == 0 {
		return nil
	}
	return r.buf.B[r.lead+(block-r.from)*blockSize:][:g.payload(block)]
}
