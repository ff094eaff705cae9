package content

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

const (
	// disorder is how far requests overtake each other, since the kernel sends its own read-ahead in parallel.
	disorder = 4 << 20
	// minRun is how much a stream must read in order before the disks run ahead of it.
	minRun = 256 << 10
	// minStep is the least by which they are sent further ahead.
	minStep = 512 << 10
	// streamLife is how long a reader that has paused keeps its share of the cache.
	streamLife = 2 * time.Second
)

// Stream follows one reader of a file, so that the disks can run ahead of it.
type Stream struct {
	mu    sync.Mutex
	next  int64 // where the reader has got to
	run   int64 // how long it has been reading in order
	ahead int64 // how far the disks have been asked
	size  int64 // of the file, when they were last asked
	// atHome says that they were then asked for home shards.
	atHome bool
}

// ReadAhead notes a read that is about to be made, and if the stream is sequential, starts those that will follow.
// It reports whether the read lies apart from the one before.
func (r *Reader) ReadAhead(s *Stream, ino meta.Ino, off int64, size int) (scattered bool) {
	end := off + int64(size)
	// It is held while the disks are asked, so that they are asked in order.
	s.mu.Lock()
	defer s.mu.Unlock()
	scattered = off != s.next && (size < minRun/2 || max(off-s.next, s.next-off) > disorder)
	if scattered {
		s.next, s.run, s.ahead = end, 0, 0
	}
	s.next = max(s.next, end)
	s.run += int64(size)
	if s.run < minRun {
		return scattered
	}
	reach := r.store.Reach(r.streams.note(s))
	window, batch := plan(s.run, reach)
	if s.atHome {
		window, batch = planAtHome(s.run, reach)
	}
	from, to := max(s.ahead, off), s.next+window
	if to-from >= minStep {
		s.ahead = to
		s.size, s.atHome = r.prefetch(ino, from, to, batch)
	}
	if s.next >= s.size {
		r.streams.remove(s)
	}
	return scattered
}

// EndStream says that a reader has gone, and leaves its share of the cache to the others.
func (r *Reader) EndStream(s *Stream) { r.streams.remove(s) }

// plan returns how far to ask ahead of a stream that has read so much in order, and in what batches. The window grows
// with the run, so a reader that soon stops has wasted little. Rounding up to batches must stay within reach too.
func plan(run, reach int64) (window, batch int64) {
	all := min(2*run, reach)
	batch = stripe.FullShard
	for batch > stripe.FullShard/4 && 2*batch > all {
		batch /= 2
	}
	return max(all-batch, all/2), batch
}

// planAtHome is plan for a film on one disk. That disk seeks between key and delta bytes for each batch of either, so
// long batches are worth more than a long window, and worth having soon.
func planAtHome(run, reach int64) (window, batch int64) {
	all := min(16*run, reach)
	batch = 4 * stripe.FullShard
	for batch > stripe.FullShard/4 && 4*batch > all {
		batch /= 2
	}
	return max(all-2*batch, all/2), batch
}

// streams are the sequential readers, which share the cache.
type streams struct {
	mu   sync.Mutex
	seen map[*Stream]time.Time
}

// note returns how many there are, with s.
func (ss *streams) note(s *Stream) int64 {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	if ss.seen == nil {
		ss.seen = map[*Stream]time.Time{}
	}
	now := time.Now()
	maps.DeleteFunc(ss.seen, func(_ *Stream, at time.Time) bool { return now.Sub(at) > streamLife })
	ss.seen[s] = now
	return int64(len(ss.seen))
}

func (ss *streams) remove(s *Stream) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	delete(ss.seen, s)
}

// prefetch starts reading [from, to) of a file, and returns its size and whether that part is at home.
func (r *Reader) prefetch(ino meta.Ino, from, to, batch int64) (size int64, atHome bool) {
	// Reading whole runs around many small extents would fetch mostly dead bytes.
	const minExtent = 256 << 10
	var stored []meta.Located
	_ = r.db.View(func(tx *meta.Tx) error { // the read itself reports any failure
		n := tx.Inode(ino)
		if n == nil {
			return nil
		}
		size, stored = n.Size, nil
		for e := range tx.Extents(n, from, to) {
			if l := tx.Locate(e); e.Len >= minExtent && l.DataIn.Placed() {
				stored = append(stored, l)
			}
		}
		return nil
	})
	for _, l := range stored {
		// What follows a short extent, or the end of the file, is likely another file's, except in a home shard.
		atHome = l.DataIn.IsHomeShard()
		if !atHome && (l.Len < batch/2 || l.End() == size && size-to < batch) {
			r.prefetchExtent(l.Clip(from, to), 0)
		} else {
			r.prefetchExtent(l.Clip(from, to), batch)
		}
	}
	return size, atHome
}

// Prefetch starts reading an extent whose stripes are placed.
func (r *Reader) Prefetch(l meta.Located) { r.prefetchExtent(l, 0) }

func (r *Reader) prefetchExtent(l meta.Located, batch int64) {
	part := func(rec stripe.Record, piece meta.Piece) {
		if l.Kind == meta.Split {
			// Without the frame map at hand, take the bytes as evenly mixed.
			piece.Off += piece.Len * (l.Off - l.Window.Off) / l.Window.Len
			piece.Len = piece.Len*l.Len/l.Window.Len + 1
		}
		if rec.Placed() {
			r.store.PrefetchBatches(rec, piece.Off, piece.Len, batch)
		}
	}
	part(l.DataIn.Record, l.Data)
	part(l.DeltaIn.Record, l.Delta)
}

// neighbours remembers where the last few files to be read begin. Files that were copied in together lie
// together, and a program that reads two of them is likely to want the rest.
type neighbours struct {
	mu     sync.Mutex
	recent [4]meta.Piece
	turn   int
}

// readAround notes that the first extent of a file is about to be read, and may start on the files beside it.
func (r *Reader) readAround(first meta.Located) {
	const near, around = 4 << 20, 1 << 20
	n, at := &r.neighbours, first.Data
	n.mu.Lock()
	walking := slices.ContainsFunc(n.recent[:], func(other meta.Piece) bool {
		return other.Stripe == at.Stripe && other.Off != at.Off && max(other.Off-at.Off, at.Off-other.Off) < near
	})
	n.recent[n.turn%len(n.recent)] = at
	n.turn++
	n.mu.Unlock()
	if walking {
		// A directory is seldom read in the order in which it was written, so look back as well.
		from := max(0, at.Off-around)
		r.store.Prefetch(first.DataIn.Record, from, at.Off-from+around)
	}
}
