package members

import (
	"fmt"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// A release refuses a pool if any label has a format that it does not know. So no disk may be given a record of a
// newer format before its label has that format.

// Format returns the highest format that the configuration or any label has.
func (s *Set) Format() meta.Format {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.format
}

// Relabel raises the format of every disk that can be written to, durably. The others get no more of the journal
// until they have it too.
func (s *Set) Relabel(format meta.Format) error {
	s.changing.Lock()
	defer s.changing.Unlock()
	if err := s.Halted(); err != nil {
		return err
	}
	for _, m := range s.All() {
		if m.Role != meta.Retired && m.Disk.Writable() {
			if err := s.writeLabel(m, format); err != nil {
				return fmt.Errorf("the label of %s could not be written: %w; run the upgrade again", m.Path, err)
			}
		}
	}
	return s.replicate()
}

func (s *Set) writeLabel(m Status, format meta.Format) error {
	if err := m.Disk.WriteLabel(disks.Label{Format: int(format), Pool: s.pool, Disk: m.ID}); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.seats[m.ID].format = format
	s.format = max(s.format, format)
	return nil
}

// catchUpLabel gives a disk that missed an upgrade the pool's format, and reports whether it has that now.
func (s *Set) catchUpLabel(m Status) bool {
	s.mu.Lock()
	has, due := s.seats[m.ID].format, s.format
	s.mu.Unlock()
	if has >= due {
		return true
	}
	err := s.writeLabel(m, due)
	if err != nil && m.Disk.Writable() {
		m.Disk.Fail(fmt.Errorf("its label could not be upgraded: %w", err))
	}
	return err == nil
}
