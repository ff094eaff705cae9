package stripe

import (
	"cmp"
	"time"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/internal/buffer"
)

// decodeRun bounds the blocks that a reconstruction holds of each source, since it holds up to ten sources.
const decodeRun = 4

// reader gets rows of one stripe: the blocks at one offset of all its shards.
type reader struct {
	Health
	store *Store
	runs  []*run   // by shard, the one in use
	row   [][]byte // by shard, the result of fetch
	// dogged, for a rebuild, reads ahead regardless of others, and tries blocks that are known to be bad when nothing else will do.
	dogged bool
	// sickly shards have failed slowly. They are read as a last resort, and a block at a time.
	sickly coder.Set
}

func (s *Store) newReader(rec Record) *reader {
	h := s.Health(rec)
	return &reader{Health: h, store: s, runs: make([]*run, len(h.disks)), row: make([][]byte, len(h.disks))}
}

func (r *reader) close() {
	for _, held := range r.runs {
		if held != nil {
			r.store.cache.release(held)
		}
	}
	clear(r.runs)
}

func (r *reader) source(shard int) source { return source{r.disks[shard], r.rec.Shard(shard)} }

// want starts reading a block, together with those up to until.
func (r *reader) want(shard, block, until int) *run {
	if !r.holds(shard, block) {
		r.drop(shard)
		if r.sickly.Has(shard) {
			until = block + 1
		}
		geo := r.geo.of(r.rec, shard)
		r.runs[shard] = r.store.cache.get(r.source(shard), geo, block, min(until, geo.blocks()))
	}
	return r.runs[shard]
}

// adopt takes a block that has been read already, which is of use however slow its disk is now.
func (r *reader) adopt(shard, block int) {
	if r.holds(shard, block) {
		return
	}
	if found := r.store.cache.finished(r.source(shard), block); found != nil {
		r.drop(shard)
		r.runs[shard] = found
	}
}

func (r *reader) drop(shard int) {
	if r.runs[shard] != nil {
		r.store.cache.release(r.runs[shard])
		r.runs[shard] = nil
	}
}

func (r *reader) holds(shard, block int) bool {
	held := r.runs[shard]
	return held != nil && held.from <= block && block < held.to
}

// fetch sets r.row to enough sound blocks to give the wanted ones, and returns which they are.
func (r *reader) fetch(block, until int, want coder.Set) (coder.Set, error) {
	var bad, slow coder.Set
	good := r.rec.ended(block)
	clear(r.row)
	// A block that is known to be bad may have a sound checksum: a scrub also finds parity that is wrong.
	for trusted := r.usable(block); ; {
		for i := range r.runs {
			if !trusted.Has(i) || good.Has(i) || bad.Has(i) || !r.holds(i, block) || !r.runs[i].done() {
				continue
			}
			r.row[i] = r.runs[i].payload(block)
			if r.row[i] != nil {
				good = good.With(i)
			} else if r.runs[i].vague {
				r.sickly = r.sickly.With(i)
				r.drop(i)
			} else if bad = bad.With(i); r.disks[i].Readable() && r.runs[i].firstToReport(block) {
				r.store.noteFlaw(r.disks[i], r.rec.Shard(i), block, r.runs[i].missing)
			}
		}
		if _, err := r.geo.code.Sources(good, want); err == nil {
			return good, nil
		}
		sources, ok := r.choose(block, good, bad, slow, want)
		if !ok {
			return good, ErrLost
		}
		trusted |= sources
		reach, next := until, -1
		if sources.Len() > 1 && sources&r.remote() != 0 {
			reach = min(until, block+maxRun) // a request costs more than the memory
		} else if sources.Len() > 1 {
			reach = min(until, block+decodeRun)
		}
		for i := range r.runs {
			if sources.Has(i) && !good.Has(i) {
				r.want(i, block, reach)
				next = i
			}
		}
		if !r.await(next, block, want&^good&^bad) {
			slow = slow.With(next)
		}
	}
}

// choose picks the shards to read: quick ones if they suffice, then slow ones, then those that failed before.
func (r *reader) choose(block int, good, bad, slow, want coder.Set) (coder.Set, bool) {
	usable := r.usable(block)&^bad | good
	// Bad sectors come in clusters, and each may hold up the whole drive for a minute.
	slow |= r.sickly | r.Flawed()
	for i, d := range r.disks {
		if usable.Has(i) && !good.Has(i) && i != r.home && (d.Stalled() || r.store.cache.lagging(d)) {
			slow = slow.With(i)
		}
	}
	tiers := []coder.Set{usable&^slow | good, usable, r.there&^bad | good}
	if !r.dogged {
		tiers = tiers[:2]
	}
	for _, have := range tiers {
		if r.rec.Code.Kind == coder.Copies && have != 0 {
			return coder.Set(0).With(r.nearestCopy(block, cmp.Or(have&^r.remote(), have))), true
		} else if sources, err := r.nearestSources(have, good, want); err == nil {
			return sources, true
		}
	}
	return 0, false
}

func (r *reader) remote() (shards coder.Set) {
	for i, d := range r.disks {
		if d.Remote() {
			shards = shards.With(i)
		}
	}
	return shards
}

// nearestSources asks remote disks for as few shards as it can, and for none if the local ones can be decoded.
func (r *reader) nearestSources(have, good, want coder.Set) (coder.Set, error) {
	far := have & r.remote() &^ good
	sources, err := r.geo.code.Sources(have&^far, want)
	for _, next := range []coder.Set{far & want, far &^ want} {
		for i := 0; i < len(r.disks) && err != nil; i++ {
			if next.Has(i) {
				far = far.Without(i)
				sources, err = r.geo.code.Sources(have&^far, want)
			}
		}
	}
	return sources, err
}

// nearestCopy returns a copy of the block that has been asked for already, or else the one on the least loaded disk.
func (r *reader) nearestCopy(block int, among coder.Set) int {
	best, least := -1, time.Duration(0)
	for i, d := range r.disks {
		if !among.Has(i) {
			continue
		} else if r.holds(i, block) || r.store.cache.has(r.source(i), block) {
			return i
		}
		if delay := d.Delay(); best < 0 || delay < least {
			best, least = i, delay
		}
	}
	return best
}

// await waits a while for a shard, or for a wanted one that it is being raced against.
func (r *reader) await(shard, block int, rivals coder.Set) bool {
	if r.runs[shard].done() {
		return true
	}
	var rival chan struct{}
	for i := range r.runs {
		if rivals.Has(i) && r.holds(i, block) {
			rival = r.runs[i].ready
		}
	}
	awaited, cache := r.runs[shard], r.store.cache
	if awaited.disk.Stalled() || cache.lagging(awaited.disk) {
		cache.hurry(awaited)
	}
	patience := awaited.disk.Patience()
	if shard == r.home {
		patience = spinUp
	}
	timer := time.NewTimer(patience)
	defer timer.Stop()
	for {
		select {
		case <-awaited.ready:
			return true
		case <-rival:
			return true
		case <-timer.C:
		}
		if !cache.advancing(awaited) {
			cache.hurry(awaited)
			return awaited.done()
		}
		timer.Reset(slowRun)
	}
}

// ReadAt fills p with the stripe's bytes from off. Where they are lost it puts zeros, and then returns ErrLost.
func (s *Store) ReadAt(rec Record, p []byte, off int64) error { return s.Borrow(nil, rec, p, off) }

// Borrow is ReadAt, except that it appends the bytes to a loan, if one is given, and uses p only for those that
// no disk holds.
func (s *Store) Borrow(loan *Loan, rec Record, p []byte, off int64) (err error) {
	r := s.newReader(rec)
	defer r.close()
	off += r.start()
	for len(p) > 0 {
		shard, block, within := r.geo.locate(off)
		part := p[:min(len(p), r.geo.payload(block)-within)]
		until := min(r.geo.blocks(), block+int(ceilDiv(int64(within+len(p)), Payload)))
		p = p[len(part):]
		off += int64(len(part))
		r.adopt(shard, block)
		have, failed := r.fetch(block, until, coder.Set(0).With(shard))
		r.noteServed(shard, have, len(part))
		switch {
		case failed != nil:
		case !have.Has(shard):
			failed = r.decode(part, have, shard, block, within)
		case loan != nil:
			loan.borrow(s.cache, r.runs[shard], r.row[shard][within:][:len(part)])
			continue
		default:
			copy(part, r.row[shard][within:])
		}
		if failed != nil {
			clear(part)
			err = failed
		}
		if loan != nil {
			loan.Add(part)
		}
	}
	return err
}

// noteServed tells the cache which bytes this reader is done with.
func (r *reader) noteServed(shard int, have coder.Set, bytes int) {
	cache := r.store.cache
	switch {
	case have.Has(shard):
		// In a stripe that lacks a shard, the others are needed again to decode it.
		if r.there.Len() == len(r.disks) || shard == r.home {
			cache.noteServed(r.runs[shard], bytes)
		}
	case r.home >= 0: // the other members are other films
		for i, source := range r.runs {
			if source != nil && r.row[i] != nil {
				cache.noteServed(source, bytes)
			}
		}
	}
}

// decode fills part with the bytes from within a block of a shard that the row lacks.
func (r *reader) decode(part []byte, have coder.Set, shard, block, within int) error {
	size := r.geo.payload(block)
	r.pad(block, have)
	r.row[shard] = part
	if len(part) < size {
		scratch := buffer.Get(size)
		defer scratch.Put()
		defer copy(part, scratch.B[within:])
		r.row[shard] = scratch.B
	}
	return r.geo.code.Decode(r.row, have, coder.Set(0).With(shard))
}

// Prefetch starts reading what it will take to give n bytes from off, in the largest runs, and returns at once.
func (s *Store) Prefetch(rec Record, off, n int64) { s.PrefetchBatches(rec, off, n, 0) }

// PrefetchBatches is Prefetch for a reader that will go on. It rounds the end up to a multiple of batch bytes within
// its shard, so that the disk reads that much in one go before it seeks for another reader.
func (s *Store) PrefetchBatches(rec Record, off, n, batch int64) {
	r := s.newReader(rec)
	end := r.start() + min(off+n, rec.Length)
	off += r.start()
	if r.home >= 0 && !r.there.Has(r.home) {
		s.cache.decoded.Store(max(s.cache.decoded.Load(), int64(r.rec.Code.Data)))
	}
	for off < end {
		shard, block, _ := r.geo.locate(off)
		length := max(s.cache.runLength(r.disks[shard]), int(batch/Payload))
		until := min(r.geo.of(r.rec, shard).blocks(), (block/length+1)*length)
		r.prefetch(block, until, coder.Set(0).With(shard))
		off = int64(shard)*r.geo.shardLen + min(r.geo.shardLen, int64(until)*Payload)
	}
}

func (r *reader) prefetch(from, to int, want coder.Set) {
	ended := r.rec.ended(from)
	sources, _ := r.choose(from, ended, 0, 0, want)
	for i := range r.runs {
		if sources.Has(i) && !ended.Has(i) && !r.sickly.Has(i) {
			geo := r.geo.of(r.rec, i)
			r.store.cache.prefetch(r.source(i), geo, from, min(to, geo.blocks()), r.dogged)
		}
	}
}
