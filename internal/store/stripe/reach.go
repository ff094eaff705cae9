package stripe

import "time"

const (
	// quickRun is the most that a full run takes on storage that is about as fast as memory.
	quickRun = 750 * time.Microsecond
	// quickReach is enough read-ahead for such storage. More would only push the bytes out of the processor's cache
	// before they are served.
	quickReach = 6 << 20
	// The kernel has requests under way behind the point from which a reader asks ahead: so many bytes for each
	// reader, and for all together.
	behindEach, behindAll = 8 << 20, 16 << 20
)

// quickness tells whether most of the recent runs were quick. It counts them, since an average of their times would
// be spoilt by one thread that was put aside.
type quickness int

const quickEnough quickness = 16

func (q *quickness) note(r *run, took time.Duration) {
	switch {
	case took >= quickRun:
		*q = max(*q-2, 0)
	case r.to-r.from == maxRun:
		*q = min(*q+1, 2*quickEnough)
	}
}

func (q *quickness) quick() bool { return *q >= quickEnough }

// Reach returns how many bytes each of so many readers may ask for ahead.
func (s *Store) Reach(streams int64) int64 {
	s.cache.streams.Store(streams)
	s.cache.mu.Lock()
	capacity, quick := s.cache.capacity(), s.cache.quickness.quick()
	s.cache.mu.Unlock()
	// An eighth is left for the runs that are spent or half served.
	all := max(capacity/2, capacity*7/8-min(streams*behindEach, behindAll))
	for _, d := range s.roster.Load().Slots {
		if !d.Readable() {
			// Decoding needs the whole of each stripe within reach, and of a set all its members.
			all = min(all, capacity/max(4, s.cache.decoded.Load()*2))
		} else if d.Remote() {
			all = min(all, capacity/2) // its runs reach far past what is asked for
			quick = false
		}
	}
	if quick {
		return min(all/streams, quickReach)
	}
	return all / streams
}
