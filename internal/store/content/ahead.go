package content

import (
	"slices"
	"sync"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// Stream follows one reader of a file, so that the disks can run ahead of it.
type Stream struct {
	mu    sync.Mutex
	next  int64 // where the reader has got to
	run   int64 // how long it has been reading in order
	ahead int64 // how far the disks have been asked
}

// ReadAhead notes a read that is about to be made, and if the stream is sequential, starts those that will follow.
// It reports whether the read lies apart from the one before.
func (r *Reader) ReadAhead(s *Stream, ino meta.Ino, off int64, size int) (scattered bool) {
	// The kernel sends its own read-ahead in parallel, so requests overtake each other.
	const disorder, minRun, step = 4 << 20, 256 << 10, 1 << 20
	end := off + int64(size)
	s.mu.Lock()
	if scattered = off != s.next && (size < minRun/2 || max(off-s.next, s.next-off) > disorder); scattered {
		s.next, s.run, s.ahead = end, 0, 0
	}
	s.next, s.run = max(s.next, end), s.run+int64(size)
	streams := r.streams.note(s, s.run >= minRun)
	from, to := max(s.ahead, off), s.next+min(2*s.run, r.store.Reach(streams))
	due := s.run >= minRun && to-from >= step/2
	if due {
		s.ahead = to
	}
	s.mu.Unlock()
	if due {
		r.prefetch(ino, from, to)
	}
	return scattered
}

// streams remembers the last few sequential readers, which share the cache.
type streams struct {
	mu     sync.Mutex
	recent [32]*Stream
	turn   int
}

func (ss *streams) note(s *Stream, sequential bool) (count int64) {
	if !sequential {
		return 1
	}
	ss.mu.Lock()
	defer ss.mu.Unlock()
	ss.recent[ss.turn%len(ss.recent)], ss.turn = s, ss.turn+1
	for i, other := range ss.recent {
		if other != nil && !slices.Contains(ss.recent[:i], other) {
			count++
		}
	}
	return count
}

func (r *Reader) prefetch(ino meta.Ino, from, to int64) {
	// Reading whole runs around many small extents would fetch mostly dead bytes.
	const minExtent = 256 << 10
	var stored []meta.Located
	_ = r.db.View(func(tx *meta.Tx) error { // the read itself reports any failure
		if n := tx.Inode(ino); n != nil {
			for e := range tx.Extents(n, from, to) {
				if l := tx.Locate(e); e.Len >= minExtent && l.DataIn.Placed() {
					stored = append(stored, l.Clip(from, to))
				}
			}
		}
		return nil
	})
	for _, l := range stored {
		r.Prefetch(l)
	}
}

// Prefetch starts reading an extent whose stripes are placed.
func (r *Reader) Prefetch(l meta.Located) {
	part := func(rec stripe.Record, piece meta.Piece) {
		if l.Kind == meta.Split {
			// Without the frame map at hand, take the bytes as evenly mixed.
			piece.Off += piece.Len * (l.Off - l.Window.Off) / l.Window.Len
			piece.Len = piece.Len*l.Len/l.Window.Len + 1
		}
		if rec.Placed() {
			r.store.Prefetch(rec, piece.Off, piece.Len)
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
	n.recent[n.turn%len(n.recent)], n.turn = at, n.turn+1
	n.mu.Unlock()
	if walking {
		// A directory is seldom read in the order in which it was written, so look back as well.
		from := max(0, at.Off-around)
		r.store.Prefetch(first.DataIn.Record, from, at.Off-from+around)
	}
}
