package members

import (
	"maps"

	"github.com/apprfs/apprfs/disks"
)

// DriveFailing reports whether a member's drive says that it is about to fail. Such a disk still works, but should
// get new data only when the others cannot take it.
func (s *Set) DriveFailing(id disks.ID) bool { return s.FailingDrives()[id] }

// FailingDrives returns the members for which DriveFailing holds. The caller must not change the map.
func (s *Set) FailingDrives() map[disks.ID]bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failingDrives
}

// SetFailingDrives says which members' drives are failing now, and takes over the map. The pool does not store it.
func (s *Set) SetFailingDrives(failing map[disks.ID]bool) {
	s.mu.Lock()
	changed := !maps.Equal(s.failingDrives, failing)
	s.failingDrives = failing
	s.mu.Unlock()
	if changed {
		s.publish()
	}
}
