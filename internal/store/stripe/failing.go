package stripe

import (
	"slices"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/placement"
)

func (s *Store) onFailingDrive(c placement.Candidate) bool { return s.roster.Load().Failing[c.Disk.ID] }

// withoutFailing leaves out the disks on failing drives, if at least fewest of the others can take the stripe from
// their surplus. Otherwise a failing drive is better than less parity, or a refused write.
func (s *Store) withoutFailing(all []placement.Candidate, p Protection, length int64, fewest int) []placement.Candidate {
	if !slices.ContainsFunc(all, s.onFailingDrive) {
		return all
	}
	sound := slices.DeleteFunc(slices.Clone(all), s.onFailingDrive)
	surplus := leaving(sound, 2)
	for n := len(sound); n >= fewest; n-- {
		spec := p.spec(n)
		if len(withRoom(surplus, newGeometry(spec, length).fileSize())) >= spec.Shards() {
			return sound
		}
	}
	return all
}

// failingLast moves the disks on failing drives to the end.
func (s *Store) failingLast(all []*disks.Disk) []*disks.Disk {
	var sound, failing []*disks.Disk
	for _, d := range all {
		if s.roster.Load().Failing[d.ID] {
			failing = append(failing, d)
		} else {
			sound = append(sound, d)
		}
	}
	return append(sound, failing...)
}
