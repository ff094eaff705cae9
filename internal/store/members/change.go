package members

import (
	"errors"
	"fmt"
	"slices"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/journal"
)

// The slots of released members, which leave none behind that they could claim back.
const (
	// departed was away when it was released, so what it holds is left alone.
	departed = -1
	// leaving is to be emptied, also after a crash.
	leaving = -2
)

// enrol makes an empty disk a member. The journal names it before it is labelled: a crash in between leaves a
// missing member with an empty directory at its path, which is taken on like any replacement.
func (s *Set) enrol(at *probe, slot int, edit func(all []meta.Member, added *meta.Member)) error {
	if err := s.lock(at, nil); err != nil {
		return err
	}
	if err := s.probeOutside(at); err != nil {
		return err
	}
	if !at.disk.Writable() || !at.disk.Trial() {
		return fmt.Errorf("%s cannot be written to; check that its filesystem is mounted read-write and has room", at.path)
	}
	var added meta.Member
	err := s.save(func(all []meta.Member) []meta.Member {
		added = newMember(all, slot, at)
		edit(all, &added)
		return append(all, added)
	})
	return s.label(at, added.ID, err)
}

// label finishes an enrolment, unless saving it has failed.
func (s *Set) label(at *probe, id disks.ID, unsaved error) error {
	err := unsaved
	if err == nil {
		err = at.brand(s.pool, id, s.Format())
	}
	if err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		if st := s.seats[id]; st != nil {
			st.unlabelled = true
		}
		return err
	}
	s.seat(at)
	defer s.publish()
	return s.replicate()
}

// succeed makes an empty disk the replacement of old.
func (s *Set) succeed(old Status, at *probe, domain string) error {
	s.mu.Lock()
	again := s.seats[old.ID].unlabelled && old.Path == at.path
	s.mu.Unlock()
	if again {
		// A new member for each attempt would make the list grow without end.
		return s.label(at, old.ID, errors.Join(s.lock(at, nil), s.host.Commit()))
	}
	err := s.enrol(at, old.Slot, func(all []meta.Member, added *meta.Member) {
		added.Rebuilding, added.Domain = true, domain
		if domain == "" && disks.Same(old.Path, at.path) {
			added.Domain = old.Domain
		}
		find(all, old.ID).Role = meta.Retired
		if old.Disk.Readable() {
			find(all, old.ID).Role = meta.Draining
		}
	})
	if err == nil {
		s.opts.Log.WithField("disk", at.path).Warnf("rebuilding onto the replacement for %s", old.Path)
	}
	return err
}

// Member returns the active or draining member at a resolved path.
func (s *Set) Member(path string) (Status, error) {
	var paths []string
	for _, m := range s.All() {
		if m.Role == meta.Retired {
			continue
		} else if disks.Same(m.Path, path) {
			return m, nil
		}
		paths = append(paths, m.Path)
	}
	return Status{}, fmt.Errorf("%s is not a member of this pool, whose disks are %q", path, paths)
}

// blank opens a path that is to become a member, making its directory if need be.
func (s *Set) blank(path string, replacing disks.ID) (*probe, error) {
	paths := []string{path}
	for _, m := range s.All() {
		switch {
		case m.Role == meta.Retired && !m.Disk.Readable(), m.ID == replacing && !m.Disk.Readable():
		case disks.Same(m.Path, path):
			return nil, fmt.Errorf("%s is already a member of this pool", path)
		default:
			paths = append(paths, m.Path)
		}
	}
	if err := disks.CheckApart(paths); err != nil {
		return nil, err
	}
	if err := s.checkOutside(path); err != nil {
		return nil, err
	}
	at := s.opts.look(path, true)
	if at.empty() {
		return at, nil
	}
	at.close()
	if at.err == nil && at.label.Pool == s.pool {
		return nil, fmt.Errorf("%s already has this pool's label; give it to apprfs mount. %s", path, keepUntilExact)
	}
	return nil, at.unfit("a new disk needs an empty directory or prefix")
}

// Add makes an empty directory a further member.
func (s *Set) Add(path string) error { return s.AddIn(path, "") }

// AddIn is Add, in a named failure domain.
func (s *Set) AddIn(path, domain string) error {
	s.changing.Lock()
	defer s.changing.Unlock()
	// A majority must not be won by changing what it is a majority of.
	if err := s.Halted(); err != nil {
		return err
	} else if len(s.Active()) >= MaxDisks {
		return fmt.Errorf("a pool has at most %d disks", MaxDisks)
	}
	at, err := s.blank(path, 0)
	if err != nil {
		return err
	}
	all := s.All()
	if err = s.enrol(at, all[len(all)-1].Slot+1, func(_ []meta.Member, added *meta.Member) { added.Domain = domain }); err != nil {
		at.close()
	}
	return err
}

// Replace puts an empty directory in a member's place. If the member is present, it is drained.
func (s *Set) Replace(oldPath, newPath string) error { return s.ReplaceIn(oldPath, newPath, "") }

// ReplaceIn is Replace, with the new disk in a named failure domain.
func (s *Set) ReplaceIn(oldPath, newPath, domain string) error {
	s.changing.Lock()
	defer s.changing.Unlock()
	old, err := s.Member(oldPath)
	if err != nil {
		return err
	} else if old.Role != meta.Active {
		return fmt.Errorf("%s is already being removed", oldPath)
	} else if err := s.Halted(); err != nil {
		return err
	}
	at, err := s.blank(newPath, old.ID)
	if err != nil {
		return err
	}
	if err = s.succeed(old, at, domain); err != nil {
		at.close()
	}
	return err
}

// Drain stops giving shards to a member, so that it can be emptied and removed.
func (s *Set) Drain(id disks.ID) error {
	s.changing.Lock()
	defer s.changing.Unlock()
	if err := s.Halted(); err != nil {
		return err
	}
	return s.save(func(all []meta.Member) []meta.Member {
		find(all, id).Role = meta.Draining
		return all
	})
}

// Release lets go of a draining member that no stripe names any more, and empties its directory.
func (s *Set) Release(id disks.ID) error {
	s.changing.Lock()
	defer s.changing.Unlock()
	m := s.All()[slices.IndexFunc(s.All(), func(m Status) bool { return m.ID == id })]
	// Its journal is a spare copy, and its shards are named by the last commit, until this one is durable.
	err := s.save(func(all []meta.Member) []meta.Member {
		find(all, id).Role, find(all, id).Slot = meta.Retired, departed
		if m.Disk.Writable() {
			find(all, id).Slot = leaving
		}
		return all
	})
	if err != nil {
		return err
	}
	return s.erase(m)
}

// erase empties a retired member's directory as far as the disk allows, and closes it.
func (s *Set) erase(m Status) (err error) {
	s.store.WaitForReaders()
	if m.Disk.Writable() {
		err = m.Disk.Erase(stripe.Dir, journal.Dir)
	}
	if m.Disk != nil {
		m.Disk.Close()
	}
	s.publish()
	return err
}

// Rebuilt notes that the replacements have all the shards that can be given to them.
func (s *Set) Rebuilt() error {
	s.changing.Lock()
	defer s.changing.Unlock()
	now := s.Active()
	return s.save(func(all []meta.Member) []meta.Member {
		for _, m := range now {
			find(all, m.ID).Rebuilding = m.Rebuilding && !m.Disk.Writable()
		}
		return all
	})
}
