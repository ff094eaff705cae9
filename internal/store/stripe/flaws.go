package stripe

import (
	"maps"
	"slices"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
)

// Flaw is known damage to a shard on a disk that is present. Its slices are never changed in place.
type Flaw struct {
	Salt   Salt
	Disk   disks.ID
	Whole  bool  // the file is missing
	Blocks []int // bad ones, sorted; empty if only the header is bad, or if it is not known which are
}

// indexOf returns which of r's shards has a flaw, or -1 if it is another's.
func (r Record) indexOf(f Flaw) int {
	for i, disk := range r.Disks {
		if disk == f.Disk && r.Shard(i).Salt == f.Salt {
			return i
		}
	}
	return -1
}

// EachOwner passes on the flaws of a stripe by the record that owns their shards: a set's members, and then itself.
func (r Record) EachOwner(flaws []Flaw, fn func(ID, Salt, []Flaw)) {
	own := func(id ID, salt Salt) {
		fn(id, salt, slices.DeleteFunc(slices.Clone(flaws), func(f Flaw) bool { return r.IsSet() && f.Salt != salt }))
	}
	for _, m := range r.Members {
		own(m.ID, m.Salt)
	}
	own(r.ID, r.Salt)
}

// Flaws returns what is known to be wrong with the stripe's shards.
func (s *Store) Flaws(rec Record) (flaws []Flaw) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, m := range rec.Members {
		flaws = append(flaws, s.flaws[m.ID]...)
	}
	return slices.DeleteFunc(append(flaws, s.flaws[rec.ID]...), func(f Flaw) bool { return rec.indexOf(f) < 0 })
}

// SetFlaws replaces what is known of one coding of a stripe.
func (s *Store) SetFlaws(rec Record, flaws []Flaw) { rec.EachOwner(flaws, s.setOwnFlaws) }

func (s *Store) setOwnFlaws(id ID, salt Salt, flaws []Flaw) {
	s.mu.Lock()
	defer s.mu.Unlock()
	others := slices.DeleteFunc(s.flaws[id], func(f Flaw) bool { return f.Salt == salt })
	s.flaws[id] = append(others, flaws...)
	if len(s.flaws[id]) == 0 {
		delete(s.flaws, id)
	}
}

// noteRebuilt replaces what is known of one shard on a disk with the blocks that could not be rebuilt. It touches no
// other shard's flaws: a set's other members may have moved since its record was read.
func (s *Store) noteRebuilt(shard Shard, disk disks.ID, bad []int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	flaws := slices.DeleteFunc(s.flaws[shard.ID], func(f Flaw) bool { return f.Salt == shard.Salt && f.Disk == disk })
	if len(bad) > 0 {
		flaws = append(flaws, Flaw{Salt: shard.Salt, Disk: disk, Blocks: bad})
	}
	s.flaws[shard.ID] = flaws
	if len(flaws) == 0 {
		delete(s.flaws, shard.ID)
	}
}

// Flawed lists the stripes with known damage.
func (s *Store) Flawed() []ID {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.Sorted(maps.Keys(s.flaws))
}

// Forget drops what is known of a stripe that no longer exists.
func (s *Store) Forget(id ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.flaws, id)
}

// FlawedCount returns how many stripes have known damage.
func (s *Store) FlawedCount() int {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return len(s.flaws)
}

// noteFlaw records that a block, or the whole file, could not be read, and blames the disk if that is news.
func (s *Store) noteFlaw(d *disks.Disk, shard Shard, block int, whole bool) {
	first, news := s.addFlaw(d.ID, shard, block, whole)
	if first {
		s.opts.Log.WithField("event", "corruption").WithField("disk", d.Path).WithField("shard", shard.Path()).Warn("a shard is damaged")
	}
	if news {
		d.Blame()
		s.opts.Flawed()
	}
}

// addFlaw reports whether the shard was thought sound before, and whether anything is known now that was not.
func (s *Store) addFlaw(disk disks.ID, shard Shard, block int, whole bool) (first, news bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	flaws := s.flaws[shard.ID]
	i := slices.IndexFunc(flaws, func(f Flaw) bool { return f.Salt == shard.Salt && f.Disk == disk })
	first = i < 0
	if first {
		i = len(flaws)
		flaws = append(flaws, Flaw{Salt: shard.Salt, Disk: disk})
	}
	f := &flaws[i]
	at, known := slices.BinarySearch(f.Blocks, block)
	news = first || !f.Whole && (whole || !known && block != headerBlock)
	f.Whole = f.Whole || whole
	if !f.Whole && !known && block != headerBlock {
		f.Blocks = slices.Insert(slices.Clone(f.Blocks), at, block)
	}
	s.flaws[shard.ID] = flaws
	return first, news
}

// noteSlowFailure has the shard of a run that failed slowly written anew.
func (s *Store) noteSlowFailure(r *run) {
	switch {
	case !r.disk.Readable():
		// This read may be what hung the drive. If the drive comes back, it is spared a second try.
		s.addFlaw(r.disk.ID, r.shard, headerBlock, false)
	case r.vague:
		s.noteFlaw(r.disk, r.shard, headerBlock, false)
	case r.firstToReport(r.from):
		s.noteFlaw(r.disk, r.shard, r.from, false)
	}
}

// NoteShort records that the file of shard i has only size bytes, or none if it is missing, and reports whether that
// is news. The disk is not blamed: one that was put back from an old copy lacks many shards, and works well.
func (s *Store) NoteShort(rec Record, i int, size int64) (news bool) {
	geo := rec.geometry().of(rec, i)
	whole := size < blockOffset(0)+int64(geo.size(0, 1))
	for block := range geo.blocks() {
		if size < blockOffset(block)+int64(geo.size(block, block+1)) {
			_, added := s.addFlaw(rec.Disks[i], rec.Shard(i), block, whole)
			news = news || added
		}
	}
	if news {
		s.opts.Flawed()
	}
	return news
}

// Health is what could be read of a stripe when it was taken. It costs no I/O.
type Health struct {
	rec   Record
	geo   geometry
	disks []*disks.Disk
	there coder.Set // shards on disks that are present
	flaws []Flaw
	// home, unless it is -1, is the one member of the set rec that is being judged or read.
	home int
}

// Health judges a placed stripe. A home shard is judged with its set, whose shards the result then numbers.
func (s *Store) Health(rec Record) Health {
	home := rec.column()
	rec = rec.Guard()
	h := Health{rec: rec, home: home, geo: rec.geometry(), disks: make([]*disks.Disk, len(rec.Disks)), flaws: s.Flaws(rec)}
	all := s.roster.Load().All
	for i, id := range rec.Disks {
		h.disks[i] = all[id]
		if h.disks[i].Readable() {
			h.there = h.there.With(i)
		}
	}
	return h
}

// usable returns the shards that are not known to be bad at a block.
func (h Health) usable(block int) coder.Set {
	have := h.there
	for _, f := range h.flaws {
		if _, bad := slices.BinarySearch(f.Blocks, block); bad || f.Whole {
			have = have.Without(h.rec.indexOf(f))
		}
	}
	return have | h.rec.ended(block)
}

// start returns where the bytes that are being judged or read begin in rec.
func (h Health) start() int64 { return int64(max(0, h.home)) * h.geo.shardLen }

// Margin returns how many more disks may surely fail, or -1 if some bytes are lost already.
func (h Health) Margin() int {
	if h.rec.IsSet() {
		return h.setMargin(h.worstRow())
	}
	return h.worstRow()
}

// Spoilt reports whether all the disks are there, and some row is past its parity all the same. No rebuild mends that.
func (h Health) Spoilt() bool { return h.there.Len() == len(h.disks) && h.worstRow() < 0 }

// worstRow returns the least margin that the code gives any row.
func (h Health) worstRow() int {
	margin := h.geo.code.Margin(h.usable(headerBlock))
	for _, f := range h.flaws {
		for _, block := range f.Blocks {
			margin = min(margin, h.geo.code.Margin(h.usable(block)))
		}
	}
	return margin
}

// Without returns the health that the stripe would have if some disks were lost too.
func (h Health) Without(lost func(*disks.Disk) bool) Health {
	for i, d := range h.disks {
		if h.there.Has(i) && lost(d) {
			h.there = h.there.Without(i)
		}
	}
	return h
}

// Lost reports whether any of n bytes from off cannot be read.
func (h Health) Lost(off, n int64) bool {
	off += h.start()
	for end := off + n; off < end; {
		shard, block, within := h.geo.locate(off)
		if _, err := h.geo.code.Sources(h.usable(block), coder.Set(0).With(shard)); err != nil {
			return true
		}
		if len(h.flaws) == 0 {
			off = int64(shard+1) * h.geo.shardLen
		} else {
			off += int64(h.geo.payload(block) - within)
		}
	}
	return false
}

// Present returns the shards whose disks are there.
func (h Health) Present() coder.Set { return h.there }

// Flawed returns the shards that are damaged on disks that are present.
func (h Health) Flawed() (flawed coder.Set) {
	for _, f := range h.flaws {
		flawed = flawed.With(h.rec.indexOf(f))
	}
	return flawed & h.there
}

// Rebuildable reports whether the shards at hand could give those wanted, if their bad blocks allow.
func (h Health) Rebuildable(want coder.Set) bool {
	_, err := h.geo.code.Sources(h.there, want)
	return err == nil
}
