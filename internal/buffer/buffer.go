// Package buffer recycles the large, page-aligned buffers of the data path.
// It also holds runs of bytes in them, and does no I/O.
package buffer

import (
	"cmp"
	"math/bits"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	smallest = 64 << 10
	// headroom lets a power of two of blocks share a buffer with a shard's header.
	headroom = 4096
	// bulkClass is the buffers of 1 MiB, which carry most data.
	bulkClass = 4
	bulkBatch = 8
	// idleLife is how long a batch stays unused before the rest of the daemon may have its memory.
	idleLife = 500 * time.Millisecond
)

// Buffer holds B, whose contents are arbitrary at first.
type Buffer struct {
	B     []byte
	class int
	batch *batch
}

// batch is the bulk buffers of one allocation.
type batch struct {
	serial, idle int
	used         bool // since the last sweep
}

var pools [16]sync.Pool

// bulk is not a sync.Pool, which would drop the idle buffers of a batch while the rest keep all of it alive.
var bulk struct {
	sync.Mutex
	free    []*Buffer
	batches int
	armed   bool // a sweep is due
}

func sizeOf(class int) int { return smallest<<class + headroom }

// Get returns a buffer of n bytes, at most 2 GiB. Go starts allocations this large on a page boundary.
func Get(n int) (b *Buffer) {
	if class := bits.Len(uint(max(0, n-headroom-1) / smallest)); class == bulkClass {
		b = getBulk()
	} else if b, _ = pools[class].Get().(*Buffer); b == nil {
		b = &Buffer{B: make([]byte, sizeOf(class)), class: class}
	}
	b.B = b.B[:n]
	return b
}

// getBulk allocates by the batch, on huge pages. A transfer around the page cache then needs one or two segments
// in place of hundreds.
func getBulk() *Buffer {
	bulk.Lock()
	defer bulk.Unlock()
	if size := sizeOf(bulkClass); len(bulk.free) == 0 {
		memory := make([]byte, bulkBatch*size)
		_ = unix.Madvise(memory, unix.MADV_HUGEPAGE) // small pages work too
		bulk.batches++
		of := &batch{serial: bulk.batches, idle: bulkBatch}
		for ; len(memory) > 0; memory = memory[size:] {
			bulk.free = append(bulk.free, &Buffer{B: memory[:size:size], class: bulkClass, batch: of})
		}
	}
	last := len(bulk.free) - 1
	b := bulk.free[last]
	bulk.free[last], bulk.free = nil, bulk.free[:last]
	b.batch.idle--
	b.batch.used = true
	return b
}

// Put recycles the buffer. Nothing may use B afterwards.
func (b *Buffer) Put() {
	if b.class != bulkClass {
		pools[b.class].Put(b)
		return
	}
	bulk.Lock()
	defer bulk.Unlock()
	bulk.free = append(bulk.free, b)
	b.batch.idle++
	arm()
}

func arm() {
	if !bulk.armed {
		bulk.armed = true
		time.AfterFunc(idleLife, sweep)
	}
}

// sweep lets go of the batches that nobody has used lately. It puts the oldest on top, so that the rest drain.
func sweep() {
	bulk.Lock()
	defer bulk.Unlock()
	bulk.armed = false
	bulk.free = slices.DeleteFunc(bulk.free, func(b *Buffer) bool { return b.batch.idle == bulkBatch && !b.batch.used })
	slices.SortFunc(bulk.free, func(a, b *Buffer) int { return cmp.Compare(b.batch.serial, a.batch.serial) })
	for _, b := range bulk.free {
		b.batch.used = false
		if b.batch.idle == bulkBatch {
			arm()
		}
	}
}

// Trim leaves the idle buffers to the garbage collector.
func Trim() {
	bulk.Lock()
	defer bulk.Unlock()
	bulk.free = nil
}
