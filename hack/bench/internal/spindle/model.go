package spindle

import (
	"cmp"
	"slices"
	"time"
)

// The drive that is simulated. It has no zones, never reorders reads, and never sleeps.
const (
	bytesPerSecond = 180e6
	// A seek includes half a turn of the platter.
	nearSeek, farSeek = 5200 * time.Microsecond, 12200 * time.Microsecond
	nearDistance      = 64 << 20
	// readAhead is how long an idle drive reads on past the last read.
	readAhead = 10 * time.Millisecond
	cacheSize = 32 << 20
)

// Counts is what a drive has done since it was made.
type Counts struct {
	Read, Written  int64 // bytes
	Seeks, Flushes int64
}

// cachedWrite is a write that has been acknowledged, and is not yet on the platter.
type cachedWrite struct{ off, size int64 }

// model works out when a hard disk would answer each request. It neither waits nor reads a clock: every method takes
// the time at which the request arrives, and returns the time of the answer. Requests come one after another.
type model struct {
	counts Counts
	// head is the offset at which the last transfer ended, and free is when.
	head int64
	free time.Time
	// reading says that the last transfer was a read.
	reading bool
	// cache is sorted by offset, and holds cached bytes in all.
	cache  []cachedWrite
	cached int64
}

func (m *model) read(now time.Time, off, size int64) time.Time {
	m.catchUp(now)
	start := now
	if m.reading && off == m.head {
		start = now.Add(-readAhead)
	}
	m.free = later(m.free, start)
	m.transfer(off, size)
	m.reading = true
	m.counts.Read += size
	return later(m.free, now)
}

// write answers at once, unless the cache must first make room.
func (m *model) write(now time.Time, off, size int64) time.Time {
	m.catchUp(now)
	m.free = later(m.free, now)
	m.cache = slices.Insert(m.cache, m.firstFrom(off), cachedWrite{off, size})
	m.cached += size
	m.counts.Written += size
	answer := now
	for m.cached > cacheSize {
		m.writeBack()
		answer = m.free
	}
	return answer
}

func (m *model) flush(now time.Time) time.Time {
	m.counts.Flushes++
	for len(m.cache) > 0 {
		m.writeBack()
	}
	return later(m.free, now)
}

// catchUp does the writing that the drive began while nobody asked for anything.
func (m *model) catchUp(now time.Time) {
	for len(m.cache) > 0 && m.free.Before(now) {
		m.writeBack()
	}
}

// writeBack takes the next write in the direction of the head, and starts again from the lowest after the highest.
func (m *model) writeBack() {
	next := m.firstFrom(m.head) % len(m.cache)
	w := m.cache[next]
	m.cache = slices.Delete(m.cache, next, next+1)
	m.cached -= w.size
	m.transfer(w.off, w.size)
	m.reading = false
}

// firstFrom returns the index of the first cached write at or after an offset.
func (m *model) firstFrom(off int64) int {
	i, _ := slices.BinarySearchFunc(m.cache, off, func(w cachedWrite, off int64) int { return cmp.Compare(w.off, off) })
	return i
}

func (m *model) transfer(off, size int64) {
	m.free = m.free.Add(m.moveHead(off) + passing(size))
	m.head = off + size
}

func (m *model) moveHead(off int64) time.Duration {
	gap := off - m.head
	if gap >= 0 && passing(gap) < nearSeek {
		return passing(gap) // a short gap passes under the head sooner than a seek would end
	}
	m.counts.Seeks++
	if max(gap, -gap) <= nearDistance {
		return nearSeek
	}
	return farSeek
}

// passing is the time that so many bytes take to pass under the head.
func passing(bytes int64) time.Duration {
	return time.Duration(float64(bytes) / bytesPerSecond * float64(time.Second))
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
