package stripe

import (
	"errors"
	"slices"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/placement"
)

// rebuildBacklog is the slices that may wait for a target, so that it goes on writing while a source seeks.
const rebuildBacklog = 4

// Spares returns disks that could each take one more shard of the stripe, first those in the domains that have
// fewest of its shards, then the least burdened.
func (s *Store) Spares(rec Record, depth Depth) (spares []*disks.Disk) {
	all := s.candidates()
	switch depth {
	case Surplus:
		all = leaving(all, 2)
	case Margin:
		all = leaving(all, 1)
	case Workspace, Reserve:
	}
	free := slices.DeleteFunc(withRoom(all, rec.ShardSize()), func(c placement.Candidate) bool {
		return slices.Contains(rec.Disks, c.Disk.ID)
	})
	if depth == Surplus { // the work can wait, so it is no reason to write to a failing drive
		free = slices.DeleteFunc(free, s.onFailingDrive)
	}
	held := map[string]int{}
	for _, id := range rec.Disks {
		if d := s.roster.Load().All[id]; d.Writable() {
			held[d.Domain()]++
		}
	}
	for len(free) > 0 {
		least := held[slices.MinFunc(free, func(a, b placement.Candidate) int { return held[a.Domain] - held[b.Domain] }).Domain]
		best := placement.Choose(slices.DeleteFunc(slices.Clone(free), func(c placement.Candidate) bool { return held[c.Domain] > least }), 1, uint64(rec.ID))[0]
		held[best.Domain]++
		spares = append(spares, best.Disk)
		free = slices.DeleteFunc(free, func(c placement.Candidate) bool { return c == best })
	}
	return s.failingLast(spares)
}

// Rebuild writes shard i onto targets[i] for each that has one, and returns the record that names them there.
//
// It reads every source at once and ahead of the writing. A row that is beyond parity is stored as
// bad, so that the other rows regain their protection; a shard is never replaced where that would lose a block.
func (s *Store) Rebuild(rec Record, tier disks.Tier, targets []*disks.Disk) (Record, error) {
	place := s.rebuilds.join(rec.ID)
	defer place.leave()
	defer s.holdUploads(rec, targets)()
	r := s.newReader(rec)
	r.dogged = true
	defer r.close()
	var want coder.Set
	rows := 0
	for i, d := range targets {
		if d != nil {
			want = want.With(i)
			rows = max(rows, r.geo.of(rec, i).blocks())
		}
	}
	var lost []int
	step := sliceBlocks(len(targets))
	// Two rebuilds at a time share the cache.
	lead := max(2*step, int(s.opts.Cache/2/blockSize)/rec.Code.Data)
	replace := func(d *disks.Disk, name string, fill func(disks.Writer) error) error {
		place.awaitWriter()
		return reserving(rec, tier.Replace)(d, name, func(w disks.Writer) error {
			err := fill(w)
			if slices.ContainsFunc(targets, (*disks.Disk).Remote) {
				place.leave() // a store gains nothing from the wait, and the shard is in memory meanwhile
			} else if err == nil {
				return place.sync(d, w)
			}
			return err
		})
	}
	failures, err := writeShards(rec, rows, targets, replace, rebuildBacklog, func(block int, row [][]byte) (bool, error) {
		for ahead := block; block%step == 0 && ahead < min(block+lead, rows); ahead += step {
			r.prefetch(ahead, min(ahead+step, rows), want)
			if ahead+step >= rows {
				place.passTurn()
			}
		}
		if block == rows-1 {
			// What was read is of no more use, and must not pile up while the batch gathers.
			defer s.cache.drop(func(r *run) bool { return rec.names(r.shard) })
			defer r.close()
		}
		have, err := r.fetch(block, rows, want)
		if err != nil {
			lost = append(lost, block)
			if want&r.usable(headerBlock) != 0 || len(lost) == rows {
				return false, err
			}
			return false, nil
		}
		r.pad(block, have)
		for i := range row {
			if want.Has(i) && have.Has(i) {
				copy(row[i], r.row[i])
			} else if want.Has(i) {
				r.row[i] = row[i]
			}
		}
		return true, r.geo.code.Decode(r.row, have, want)
	})
	if err != nil {
		return rec, err
	}
	rebuilt := rec
	rebuilt.Disks = slices.Clone(rec.Disks)
	for i, d := range targets {
		if d == nil || failures[i] != nil {
			continue
		}
		rebuilt.Disks[i] = d.ID
		bad, _ := slices.BinarySearch(lost, r.geo.of(rec, i).blocks())
		s.noteRebuilt(rec.Shard(i), d.ID, lost[:bad])
	}
	s.cache.drop(func(r *run) bool { return rec.names(r.shard) })
	return rebuilt, errors.Join(failures...)
}

type flat []byte

func (f flat) Len() int64                     { return int64(len(f)) }
func (f flat) CopyAt(p []byte, off int64) int { return copy(p, f[min(off, f.Len()):]) }

// Recode writes the stripe's bytes again, as they are now due. The old shards are left for the caller to delete.
func (s *Store) Recode(rec Record, p Protection, claim Claim) (Record, error) {
	return s.Copy(rec, rec.ID, p, claim)
}

// Copy writes the stripe's bytes again under an ID.
func (s *Store) Copy(rec Record, id ID, p Protection, claim Claim) (Record, error) {
	// On a full pool every stripe would otherwise be read in vain.
	if _, err := s.place(p, rec.Length, claim, nil, 0); err != nil {
		return rec, err
	}
	s.recoding <- struct{}{}
	defer func() { <-s.recoding }()
	buf := buffer.Get(int(rec.Length))
	defer buf.Put()
	step := max(Payload, s.opts.Cache/4)
	for off := int64(0); off < rec.Length; off += step {
		s.Prefetch(rec, off, step)
		if err := s.ReadAt(rec, buf.B[off:min(off+step, rec.Length)], off); err != nil {
			return rec, err
		}
	}
	return s.Write(id, p, flat(buf.B), claim)
}
