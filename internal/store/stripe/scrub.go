package stripe

import (
	"bytes"
	"errors"
	"io/fs"
	"slices"
	"time"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/internal/buffer"
)

// Scrub reads every shard from its disk, checks each block and the parity, and replaces what is known of the
// stripe's flaws with what it finds.
func (s *Store) Scrub(rec Record) error { return s.NewScrubber().Scrub(rec) }

// Scrub is Store.Scrub, and uses what has been read ahead if the stripe was expected and has not changed since.
func (sc *Scrubber) Scrub(rec Record) error {
	s := sc.store
	s.cache.drop(func(r *run) bool { return rec.names(r.shard) })
	r := sc.begin(rec)
	defer sc.discard(1)
	var found []Flaw
	flag := func(i, block int, whole bool) {
		if !r.disks[i].Readable() {
			return
		}
		s.noteFlaw(r.disks[i], rec.Shard(i), block, whole)
		at := slices.IndexFunc(found, func(f Flaw) bool { return rec.indexOf(f) == i })
		if at < 0 {
			at = len(found)
			found = append(found, Flaw{Salt: rec.Shard(i).Salt, Disk: rec.Disks[i], Whole: whole})
		}
		if !whole && block != headerBlock {
			found[at].Blocks = append(found[at].Blocks, block)
		}
	}
	present := r.there
	for i := range r.disks {
		if !present.Has(i) {
			continue
		}
		sound, missing := r.checkHeader(i)
		if missing {
			present = present.Without(i)
		}
		if !sound {
			flag(i, headerBlock, missing)
		}
	}
	if err := sc.checkRows(r, present, flag); err != nil {
		return err
	}
	// What is known of a shard whose disk went missing meanwhile has not been disproved.
	for _, f := range s.Flaws(rec) {
		i := rec.indexOf(f)
		if r.there.Has(i) && !r.disks[i].Readable() && !slices.ContainsFunc(found, func(o Flaw) bool { return rec.indexOf(o) == i }) {
			found = append(found, f)
		}
	}
	s.SetFlaws(rec, found)
	return nil
}

// checkHeader judges the header of a shard, whose first run the reader holds.
func (r *reader) checkHeader(shard int) (sound, missing bool) {
	first := r.runs[shard]
	<-first.ready
	if first.vague {
		r.sickly = r.sickly.With(shard)
	}
	if first.header || first.missing || first.vague {
		return first.header, first.missing
	}
	// The read may have failed for a block behind the header.
	page, began := make([]byte, headerSize), time.Now()
	n, err := first.disk.ReadAt(first.shard.Path(), page, 0)
	if slowFailure(first.disk, began, err) {
		r.sickly = r.sickly.With(shard)
	}
	return n == headerSize && first.shard.sound(page, headerBlock), errors.Is(err, fs.ErrNotExist)
}

// dispensable reports whether a shard has failed slowly and the others can give it. It will be written anew as a
// whole, so there is no call to find each of its bad blocks at a minute apiece.
func (r *reader) dispensable(shard int, present coder.Set) bool {
	if !r.sickly.Has(shard) {
		return false
	}
	_, err := r.geo.code.Sources(present.Without(shard), coder.Set(0).With(shard))
	return err == nil
}

func (sc *Scrubber) checkRows(r *reader, present coder.Set, flag func(shard, block int, whole bool)) error {
	k, step := r.rec.Code.Data, sliceBlocks(len(r.runs))
	scratch := buffer.Get(r.rec.Code.Parity * blockSize)
	defer scratch.Put()
	for block := range r.geo.blocks() {
		if block > 0 && block%step == 0 {
			sc.advance()
		}
		good := r.rec.ended(block)
		present &^= good
		clear(r.row)
		for i := range r.runs {
			if present.Has(i) && r.dispensable(i, present) {
				present = present.Without(i)
			} else if present.Has(i) {
				r.want(i, block, min(block+step, r.geo.blocks()))
			}
		}
		for i, held := range r.runs {
			if !present.Has(i) {
				continue
			}
			<-held.ready
			for held.vague && !r.dispensable(i, present) {
				flag(i, headerBlock, false)
				r.sickly = r.sickly.With(i)
				r.drop(i)
				if !r.dispensable(i, present) {
					held = r.want(i, block, block+1)
					<-held.ready
				}
			}
			if r.dispensable(i, present) {
				present = present.Without(i)
			} else if r.row[i] = held.payload(block); r.row[i] != nil {
				good = good.With(i)
			} else {
				flag(i, block, false)
			}
		}
		if good&coder.All(k) != coder.All(k) {
			continue
		}
		// A checksum cannot tell parity that was computed wrongly, as by bad memory.
		r.pad(block, good)
		due := slices.Clone(r.row)
		for i := range due[k:] {
			due[k+i] = scratch.B[i*blockSize:][:r.geo.payload(block)]
		}
		if err := r.geo.code.Encode(due); err != nil {
			return err
		}
		for i := k; i < len(due); i++ {
			if good.Has(i) && !bytes.Equal(due[i], r.row[i]) {
				flag(i, block, false)
			}
		}
	}
	return nil
}
