package stripe

import (
	"time"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/buffer"
)

// Loan lets a reply point at checked blocks in the cache, which spares a copy. The zero value is empty.
type Loan struct {
	cache *cache
	runs  []*run
	// Parts are the bytes so far, in order.
	Parts [][]byte
}

// Add appends bytes that the caller keeps alive.
func (l *Loan) Add(p []byte) {
	if len(p) > 0 {
		l.Parts = append(l.Parts, p)
	}
}

func (l *Loan) borrow(c *cache, from *run, p []byte) {
	if len(l.runs) == 0 || l.runs[len(l.runs)-1] != from {
		l.cache = c
		l.runs = append(l.runs, from)
		c.retain(from)
	}
	l.Add(p)
}

// Return ends the loan. Nothing may use its parts afterwards.
func (l *Loan) Return() {
	for _, r := range l.runs {
		l.cache.release(r)
	}
	*l = Loan{}
}

// ReadScattered is ReadAt for a few bytes whose neighbours nobody is likely to want. It keeps them out of the cache,
// and reads on the caller's thread, which must not be locked.
func (s *Store) ReadScattered(rec Record, p []byte, off int64) error {
	if !s.readPromptly(s.Health(rec.Alone()), p, off) {
		return s.ReadAt(rec, p, off)
	}
	return nil
}

// readPromptly leaves all that is unusual to ReadAt, which tries again, and notes and mends damage.
func (s *Store) readPromptly(h Health, p []byte, off int64) bool {
	shard, from, within := h.geo.locate(off)
	lastShard, last, _ := h.geo.locate(off + int64(len(p)) - 1)
	src := source{h.disks[shard], h.rec.Shard(shard)}
	// Copies have to be chosen between.
	if shard != lastShard || last > from+1 || len(h.flaws) > 0 || !h.there.Has(shard) || src.disk.Remote() || h.rec.Code.Kind == coder.Copies || s.cache.has(src, from) {
		return false
	}
	buf := buffer.Get(h.geo.size(from, last+1))
	began := time.Now()
	n, err := src.disk.ReadPromptly(src.shard.Path(), buf.B, blockOffset(from))
	if err != nil {
		// ReadAt will go around a disk that is stuck, so only a read in the background can tell whether the blocks are bad.
		if time.Since(began) >= disks.Patience {
			s.cache.prefetch(src, h.geo, from, last+1, true)
		}
		return false // the disk may still write to the buffer
	}
	defer buf.Put()
	for block := from; block <= last; block++ {
		b := buf.B[(block-from)*blockSize:][:h.geo.size(block, block+1)]
		if n < len(buf.B) || !src.shard.sound(b, block) {
			return false
		}
		p = p[copy(p, b[within:h.geo.payload(block)]):]
		within = 0
	}
	return true
}

// ReadAtHand is ReadAt if all the bytes are in the cache already, and reports whether they were.
func (s *Store) ReadAtHand(rec Record, p []byte, off int64) bool {
	for h := s.Health(rec.Alone()); len(p) > 0; {
		shard, block, within := h.geo.locate(off)
		r := s.cache.finished(source{h.disks[shard], rec.Shard(shard)}, block)
		if r == nil {
			return false
		}
		n := 0
		if payload := r.payload(block); payload != nil && h.usable(block).Has(shard) {
			n = copy(p, payload[within:])
		}
		s.cache.release(r)
		if n == 0 {
			return false
		}
		p = p[n:]
		off += int64(n)
	}
	return true
}
