package stripe

import "slices"

// Scrubber scrubs stripes one after another, in the order of their IDs. It reads ahead from one into the next, so
// that no disk waits for the checking or for another disk's seek. It is for one goroutine.
type Scrubber struct {
	store *Store
	// stripes are the one that is being checked, if any, and then those that are expected.
	stripes []*scrubStripe
	// ahead is the bytes of the slices that have been asked for and not yet taken.
	ahead int64
}

// scrubStripe is one stripe's part of a Scrubber's read-ahead.
type scrubStripe struct {
	*reader
	asked  int // blocks of each shard
	slices []scrubSlice
}

// scrubSlice is the same blocks of each shard. A shard that is not read has nil.
type scrubSlice struct {
	runs  []*run
	bytes int64
}

// NewScrubber returns a Scrubber that expects nothing.
func (s *Store) NewScrubber() *Scrubber { return &Scrubber{store: s} }

// Expect says that a placed stripe is likely to be scrubbed after those that are expected already.
func (sc *Scrubber) Expect(rec Record) {
	sc.stripes = append(sc.stripes, &scrubStripe{reader: sc.store.newReader(rec)})
	sc.fill()
}

// Forget drops all that is expected. Call it at the end, and when shards may have been rewritten in place.
func (sc *Scrubber) Forget() { sc.discard(len(sc.stripes)) }

func (sc *Scrubber) discard(count int) {
	for _, s := range sc.stripes[:count] {
		for len(s.slices) > 0 {
			sc.take(s)
		}
		s.close()
	}
	sc.stripes = slices.Delete(sc.stripes, 0, count)
}

// begin puts a stripe first, and returns its reader, which holds the first slice.
func (sc *Scrubber) begin(rec Record) *reader {
	now := sc.store.newReader(rec)
	same := func(r *reader) bool {
		return r.rec.ID == rec.ID && r.rec.Salt == rec.Salt && r.there == now.there && slices.Equal(r.disks, now.disks)
	}
	for len(sc.stripes) > 0 && sc.stripes[0].rec.ID <= rec.ID && !same(sc.stripes[0].reader) {
		sc.discard(1)
	}
	if len(sc.stripes) == 0 || !same(sc.stripes[0].reader) {
		sc.stripes = slices.Insert(sc.stripes, 0, &scrubStripe{reader: now})
	}
	sc.advance()
	return sc.stripes[0].reader
}

// advance gives the first stripe's reader its next slice.
func (sc *Scrubber) advance() {
	first := sc.stripes[0]
	if len(first.slices) == 0 {
		sc.ask(first)
	}
	sc.take(first)
	sc.fill()
}

func (sc *Scrubber) take(s *scrubStripe) {
	s.close()
	copy(s.runs, s.slices[0].runs)
	sc.ahead -= s.slices[0].bytes
	s.slices = s.slices[1:]
}

// fill reads ahead. With the slice in use, that takes about as much memory as the cache, which is what a background
// job may have.
func (sc *Scrubber) fill() {
	for _, s := range sc.stripes {
		for s.asked < s.geo.blocks() && sc.ahead < sc.store.opts.Cache*2/3 {
			sc.ask(s)
		}
	}
}

func (sc *Scrubber) ask(s *scrubStripe) {
	from := s.asked
	s.asked = min(from+sliceBlocks(len(s.disks)), s.geo.blocks())
	slice := scrubSlice{runs: make([]*run, len(s.disks))}
	for i := range slice.runs {
		if geo := s.geo.of(s.rec, i); s.there.Has(i) && !s.sickly.Has(i) && from < geo.blocks() {
			slice.runs[i] = sc.store.cache.private(s.source(i), geo, from, min(s.asked, geo.blocks()))
			slice.bytes += slice.runs[i].cost()
		}
	}
	s.slices = append(s.slices, slice)
	sc.ahead += slice.bytes
}
