package sketch

import (
	"sync"
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
)

// backlog knows how much video is left to sketch, and how fast that has gone since the pool was mounted.
type backlog struct {
	mu sync.Mutex
	// reached is how far some videos have been read.
	reached map[meta.Ino]int64
	bytes   int64
	spent   time.Duration
	// queued is the size of the videos in the queue. A long queue is slow to count, so this holds until recount.
	queued  int64
	recount time.Time
}

// advance notes that a video has been read up to an offset, and what the last bytes took.
func (b *backlog) advance(ino meta.Ino, end, bytes int64, took time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.reached == nil || len(b.reached) > mostCursors {
		b.reached = map[meta.Ino]int64{}
	}
	b.reached[ino] = end
	b.bytes += bytes
	b.spent += took
}

// spend notes time in which nothing was read.
func (b *backlog) spend(took time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.spent += took
}

// left returns the bytes that wait, but for those of the failed videos, and their seconds or 0 if there is no pace yet.
func (b *backlog) left(tx *meta.Tx, failed map[meta.Ino]string) (bytes, seconds int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if began := time.Now(); !began.Before(b.recount) {
		b.queued = queuedBytes(tx)
		if took := time.Since(began); took > 50*time.Millisecond {
			b.recount = began.Add(100 * took)
		}
	}
	bytes = b.queued
	for ino := range failed {
		if tx.SketchQueued(ino) {
			bytes -= videoBytes(tx, ino)
		}
	}
	for ino, end := range b.reached {
		if tx.SketchQueued(ino) && failed[ino] == "" && !edited(tx, ino) {
			bytes -= min(end, videoBytes(tx, ino))
		}
	}
	if bytes <= 0 || b.bytes == 0 {
		return max(bytes, 0), 0
	}
	return bytes, 1 + int64(b.spent.Seconds()*float64(bytes)/float64(b.bytes))
}

func queuedBytes(tx *meta.Tx) (bytes int64) {
	const batch = 4096
	for queued := tx.QueuedSketches(0, batch); len(queued) > 0; queued = tx.QueuedSketches(queued[len(queued)-1]+1, batch) {
		for _, ino := range queued {
			bytes += videoBytes(tx, ino)
		}
	}
	return bytes
}

func videoBytes(tx *meta.Tx, ino meta.Ino) int64 {
	if n := tx.Inode(ino); n != nil {
		return n.Size
	}
	return 0
}

// edited reports whether a video has never been begun, or has changed since other than by growing.
func edited(tx *meta.Tx, ino meta.Ino) bool {
	record := tx.Sketch(ino)
	return record == nil || record.Low < record.End
}
