package stripe

import (
	"errors"
	"io/fs"
	"slices"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
)

// No row of the Reed-Solomon matrix depends on how many others there are. So the last parity shard of such a stripe
// can be deleted, or one more written, and all its other shards stay as they are.

// WithParity returns the record of a Reed-Solomon stripe that has only its first m parity shards.
func (r Record) WithParity(m int) Record {
	r.Code.Parity = m
	r.Disks = slices.Clone(r.Disks[:r.Code.Data+m])
	return r
}

// Beyond returns, for deleting, those shards of r whose names another record of the stripe does not have.
func (r Record) Beyond(kept Record) Record {
	if r.Salt == kept.Salt {
		r.kept = len(kept.Disks)
	}
	return r
}

// IsDroppedParity reports whether r is from Beyond, and stands for the last shards of a stripe that keeps the others.
func (r Record) IsDroppedParity() bool { return r.kept > 0 && r.kept < len(r.Disks) }

// Kept returns what is left of a stripe without the parity that r stands for.
func (r Record) Kept() Record {
	parity := r.kept - r.Code.Data
	r.kept = 0
	return r.WithParity(parity)
}

// AddParity writes one more parity shard of a Reed-Solomon stripe, and returns the record that names it too. No
// earlier shard of that name may be waiting to be deleted.
func (s *Store) AddParity(rec Record, tier disks.Tier, onto *disks.Disk) (Record, error) {
	// The shard is rebuilt as if it had been lost with its disk.
	var absent disks.ID
	for s.roster.Load().All[absent] != nil || slices.Contains(rec.Disks, absent) {
		absent++
	}
	wider := rec
	wider.Code.Parity++
	wider.Disks = append(slices.Clone(rec.Disks), absent)
	targets := make([]*disks.Disk, len(wider.Disks))
	targets[len(rec.Disks)] = onto
	next, err := s.Rebuild(wider, tier, targets)
	if err == nil && s.Health(next).Flawed().Has(len(rec.Disks)) {
		s.Delete(next.Beyond(rec))
		err = ErrLost
	}
	if err != nil {
		return rec, err
	}
	return next, nil
}

// NoteAbsent looks for each shard's file without reading it, and records those that are missing as flaws.
func (s *Store) NoteAbsent(rec Record) {
	for i, id := range rec.Disks {
		if d := s.roster.Load().All[id]; d.Readable() {
			if _, err := d.ReadAt(rec.Shard(i).Path(), nil, 0); errors.Is(err, fs.ErrNotExist) {
				s.NoteShort(rec, i, 0)
			}
		}
	}
}

// turnParity gives each disk its turn at the last parity shard, so that giving those back frees room on all of them.
// firstDisk alone comes round again before that, if the data shards and the disks have a common divisor.
func (s site) turnParity(turn uint64) {
	if s.spec.Kind != coder.RS || s.spec.Parity < 2 {
		return
	}
	round := 1
	for round*s.spec.Data%len(s.disks) != 0 {
		round++
	}
	if round == len(s.disks) {
		return
	}
	parity, by := s.disks[s.spec.Data:], turn/uint64(round)%uint64(s.spec.Parity)
	copy(parity, slices.Concat(parity[by:], parity[:by]))
}

// Rooms returns, for each disk that takes shards, its size and the room that new data may take. That is below 0 on a
// disk whose workspace is in use.
func (s *Store) Rooms() map[disks.ID]disks.Usage {
	rooms := map[disks.ID]disks.Usage{}
	for _, c := range leaving(s.candidates(), 1) {
		rooms[c.Disk.ID] = disks.Usage{Total: c.Total, Free: c.Free}
	}
	return rooms
}

// FreeWith returns the room for stripes of one kind, if each disk had so many bytes more.
func (s *Store) FreeWith(p Protection, gain map[disks.ID]int64) int64 {
	var room []int64
	for _, c := range leaving(s.candidates(), 1) {
		room = append(room, c.Free+gain[c.Disk.ID])
	}
	return p.holds(room)
}
