package stripe

import "time"

// spareDelay is how long after a stripe was written its writer is taken to need no more memory.
const spareDelay = 2 * time.Second

// spare is memory of the writers' share that the cache uses while they do not. cache.mu guards it.
type spare struct {
	total int64
	// taken is what writers have wanted back since the last pause, and takenAt when they last did.
	taken   int64
	takenAt time.Time
}

func (s *spare) left() int64 {
	if s.taken > 0 && time.Since(s.takenAt) > spareDelay {
		s.taken = 0
	}
	return s.total - s.taken
}

// giveBack makes the cache leave room for a stripe of so many bytes that is being written, and for the next.
func (c *cache) giveBack(bytes int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.spare.taken += min(2*bytes, c.spare.left())
	c.spare.takenAt = time.Now()
	c.shrink()
}

// capacity returns how much the cache may hold now. The caller holds mu.
func (c *cache) capacity() int64 { return c.limit + c.spare.left() }
