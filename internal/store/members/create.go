package members

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"slices"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/journal"
)

// CheckBlank fails unless every path is an empty directory or absent.
func (f *Found) CheckBlank() error {
	for _, s := range f.paths {
		if s.err == nil {
			return fmt.Errorf("%s already belongs to a pool; use it with apprfs mount, or give an empty directory for a new pool", s.path)
		} else if !s.empty() && !s.absent() {
			return s.unfit("a new pool needs empty directories or prefixes")
		}
	}
	return nil
}

// Label makes the blank paths the disks of a new pool, and returns its members.
func (f *Found) Label(format meta.Format) (all []meta.Member, err error) {
	id := make([]byte, 16)
	rand.Read(id)
	f.Pool = disks.PoolID(hex.EncodeToString(id))
	for i, s := range f.paths {
		if s.absent() {
			s = f.opts.look(s.path, true)
			f.paths[i] = s
		}
		if !s.empty() {
			return nil, errors.New(s.problem())
		}
	}
	if err := f.opts.lockAll(f.paths); err != nil {
		return nil, err
	}
	for _, s := range f.paths {
		// A store may have gone meanwhile, or have had another writer.
		if s.empty() && s.disk.Remote() {
			s.label, s.sound, s.err = s.disk.ReadLabel()
		}
		if !s.empty() {
			return nil, errors.New(s.problem())
		}
	}
	for slot, s := range f.paths {
		all = append(all, newMember(all, slot, s))
		if err := s.brand(f.Pool, all[slot].ID, format); err != nil {
			return nil, err
		}
	}
	return all, nil
}

// Unlabel takes back a creation that failed.
func (f *Found) Unlabel() {
	for _, d := range f.Disks() {
		if err := d.Erase(journal.Dir, stripe.Dir); err != nil {
			f.opts.Log.WithError(err).Warnf("empty %s before using it again", d.Path)
		}
	}
}

func newMember(others []meta.Member, slot int, at *probe) meta.Member {
	for {
		id := disks.ID(mathrand.Uint32())
		if !slices.ContainsFunc(others, func(m meta.Member) bool { return m.ID == id }) {
			return meta.Member{ID: id, Role: meta.Active, Slot: slot, Path: at.path, Mount: at.disk.Place().Mount}
		}
	}
}

func (s *probe) brand(pool disks.PoolID, id disks.ID, format meta.Format) error {
	s.label, s.disk.ID = disks.Label{Format: int(format), Pool: pool, Disk: id}, id
	s.err, s.sound = nil, true
	if err := s.disk.WriteLabel(s.label); err != nil {
		return fmt.Errorf("labelling %s: %w", s.path, err)
	}
	return nil
}
