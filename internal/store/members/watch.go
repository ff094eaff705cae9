package members

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// StartWriting brings every present disk's journal and label up to date, and takes on replacements.
func (s *Set) StartWriting() error {
	s.changing.Lock()
	defer s.changing.Unlock()
	s.writing = true
	s.db.Guard(s.permit)
	if err := s.replicate(); err != nil {
		return err
	}
	// A pool whose disks are full must still mount, so that something can be deleted.
	if err := errors.Join(s.reinstate(), s.notePaths()); err != nil {
		s.opts.Log.WithError(err).Warn("the list of disks could not be saved")
	}
	s.mendLabels()
	for _, m := range s.All() {
		if m.Slot == leaving && m.Disk.Readable() {
			if err := s.erase(m); err != nil {
				s.opts.Log.WithError(err).WithField("disk", m.Path).Warn("a disk that was removed could not be emptied")
			}
		}
	}
	s.lookForAbsent()
	return nil
}

// Replicate tells the journal again which disks it has, after a change of parity.
func (s *Set) Replicate() error {
	s.changing.Lock()
	defer s.changing.Unlock()
	return s.replicate()
}

func (s *Set) replicate() error {
	var parity int
	err := s.db.View(func(tx *meta.Tx) error {
		parity = tx.Config().Parity
		return nil
	})
	if err != nil || !s.writing {
		return err
	}
	var holders []*disks.Disk
	visited, draining := false, 0
	for _, m := range s.All() {
		if m.Disk.Readable() && m.Role != meta.Retired && s.catchUpLabel(m) {
			holders = append(holders, m.Disk)
			if m.Role != meta.Active {
				draining++
			}
		}
		visited = visited || m.Disk.Readable() && m.Role == meta.Retired
	}
	// With half of the members in every quorum, any majority has seen every commit. A draining disk is part of no
	// majority, so it must not stand in for one that is.
	behind := s.db.Replicate(holders, max(parity+1, (len(s.Active())+1)/2+draining))
	if len(behind) > 0 || visited {
		s.host.Sweep()
	}
	return nil
}

// save changes the list of members and makes that durable.
func (s *Set) save(edit func(all []meta.Member) []meta.Member) error {
	s.mu.Lock()
	before := s.members
	s.mu.Unlock()
	after := edit(slices.Clone(before))
	if slices.Equal(before, after) {
		return nil
	}
	err := s.db.Update(func(tx *meta.Tx) error {
		config := tx.Config()
		config.Members = after
		tx.SetConfig(config)
		return nil
	})
	if err != nil {
		return err
	}
	s.mu.Lock()
	s.members = after
	for _, m := range after {
		if s.seats[m.ID] == nil {
			s.seats[m.ID] = &seat{path: m.Path, since: time.Now(), enrolling: true}
		}
	}
	s.mu.Unlock()
	s.publish()
	return errors.Join(s.replicate(), s.host.Commit())
}

func find(all []meta.Member, id disks.ID) *meta.Member {
	return &all[slices.IndexFunc(all, func(m meta.Member) bool { return m.ID == id })]
}

// notePaths records where the disks are now. It waits for a whole pool, so that merely mounting a part of one
// changes nothing.
func (s *Set) notePaths() error {
	active := s.Active()
	if slices.ContainsFunc(active, func(m Status) bool { return !m.Disk.Readable() }) {
		return nil
	}
	return s.save(func(all []meta.Member) []meta.Member {
		for _, m := range active {
			find(all, m.ID).Path, find(all, m.ID).Mount = m.Path, m.Disk.Place().Mount
		}
		return all
	})
}

// reinstate gives a replaced disk its place back if it is here and its replacement is not.
func (s *Set) reinstate() error {
	now := s.All()
	return s.save(func(all []meta.Member) []meta.Member {
		for _, old := range now {
			for _, heir := range now {
				if old.Disk.Readable() && find(all, old.ID).Role == meta.Retired && heir.Slot == old.Slot &&
					!heir.Disk.Readable() && find(all, heir.ID).Role == meta.Active {
					find(all, old.ID).Role, find(all, heir.ID).Role = meta.Active, meta.Retired
				}
			}
		}
		return all
	})
}

func (s *Set) mendLabels() (mended int) {
	for _, m := range s.All() {
		s.mu.Lock()
		st := s.seats[m.ID]
		due := st.relabel && m.Disk.Writable()
		st.relabel = false
		s.mu.Unlock()
		if due && s.writeLabel(m, s.Format()) == nil {
			s.opts.Log.WithField("event", "corruption").WithField("disk", m.Path).Warn("repaired a damaged label")
			mended++
		}
	}
	return mended
}

// ScrubLabels reads every label again, mends the damaged ones, and returns how many there were.
func (s *Set) ScrubLabels() int {
	s.changing.Lock()
	defer s.changing.Unlock()
	for _, m := range s.Active() {
		if !m.Disk.Writable() {
			continue
		}
		if _, sound, err := m.Disk.ReadLabel(); !sound && (err == nil || errors.Is(err, disks.ErrBadLabel)) {
			s.mu.Lock()
			s.seats[m.ID].relabel = true
			s.mu.Unlock()
		}
	}
	return s.mendLabels()
}

// Check notices disks that have vanished. It wakes none, and waits only briefly for one that hangs.
func (s *Set) Check() { s.check(disks.Patience) }

func (s *Set) check(patience time.Duration) {
	var wg sync.WaitGroup
	for _, m := range s.All() {
		if m.Disk.Readable() && !m.Disk.Stalled() {
			wg.Go(func() { _ = m.Disk.Check() }) // a failure marks the disk
		}
	}
	done := make(chan struct{})
	go func() { wg.Wait(); close(done) }()
	select {
	case <-done:
	case <-time.After(patience):
	}
}

// Recover looks for missing members and their replacements. With trial, it also tries failing disks again.
func (s *Set) Recover(trial bool) {
	if trial {
		s.check(10 * disks.Patience) // a settle must not miss a dead disk because the machine is busy
	}
	s.changing.Lock()
	defer s.changing.Unlock()
	for _, m := range s.All() {
		if trial && s.writing && m.Disk.Readable() && !m.Disk.Writable() && m.Disk.Revive() {
			s.mu.Lock()
			st := s.seats[m.ID]
			st.wasAway = st.since
			st.returned = time.Now()
			st.since = time.Time{}
			s.mu.Unlock()
			s.welcome(m.Path)
		}
	}
	s.lookForAbsent()
}

func (s *Set) welcome(path string) {
	s.opts.Log.WithField("disk", path).Warn("a disk is back")
	s.host.Sweep()
	if err := s.replicate(); err != nil {
		s.opts.Log.WithError(err).WithField("disk", path).Warn("catching up")
	}
	s.publish()
}

func (s *Set) lookForAbsent() {
	if s.Deposed() != nil {
		return
	}
	for _, m := range s.All() {
		s.mu.Lock()
		path, resting := s.seats[m.ID].path, s.seats[m.ID].resting(s.opts.Deadline)
		s.mu.Unlock()
		taken := slices.ContainsFunc(s.All(), func(o Status) bool { return o.Disk.Readable() && (o.ID == m.ID || o.Path == path) })
		if m.Role == meta.Retired || path == "" || taken || resting {
			continue
		}
		at := s.opts.look(path, false)
		err := s.consider(m, at)
		if err == nil {
			continue
		}
		at.close()
		s.mu.Lock()
		st := s.seats[m.ID]
		news := st.problem != err.Error()
		st.problem = err.Error()
		st.noteLook(at)
		s.mu.Unlock()
		if news {
			s.opts.Log.WithField("disk", path).Warn(err)
		}
	}
}

func (st *seat) noteLook(at *probe) {
	// A store that hangs costs no thread, but each look at it holds up those at the others.
	if disks.IsRemote(at.path) && at.took > 2*time.Second {
		st.notBefore = time.Now().Add(2 * at.took)
	}
	if errors.Is(at.err, disks.ErrGone) {
		st.hung = at
		st.hangs++
	} else {
		st.hung, st.hangs = nil, 0
	}
}

// resting spaces the looks at a path that hangs ever wider, since each one costs a deadline and a thread.
func (st *seat) resting(deadline time.Duration) bool {
	return time.Now().Before(st.notBefore) || st.hung != nil && st.hung.hangs() && time.Since(st.hung.when) < deadline<<min(2*st.hangs, 16)
}

// consider takes on what is at a missing member's path, or says why not.
func (s *Set) consider(m Status, at *probe) error {
	if at.disk.Readable() {
		if err := s.checkOutside(at.path); err != nil {
			return err
		}
	}
	switch {
	case at.err == nil && at.label.Pool == s.pool:
		return s.readmit(at)
	case errors.Is(at.err, disks.ErrBadLabel):
		return errors.New(at.problem() + ", so it is left alone. " + keepUntilExact)
	case !at.empty() || m.Role != meta.Active:
		return errors.New(at.problem())
	case at.disk.Place().Bare(disks.Place{Mount: m.Mount}):
		return fmt.Errorf("%s is an empty directory on the filesystem of %s; this disk had its own, at %s. "+
			"Mount it, or run: apprfs disk replace MOUNTPOINT OLD NEW", at.path, at.disk.Place().Mount, m.Mount)
	case !s.writing:
		return errors.New(at.path + " is empty, and cannot be rebuilt while the pool is read-only")
	}
	return s.succeed(m, at, "")
}

// readmit takes back a disk with this pool's label.
func (s *Set) readmit(at *probe) error {
	known := slices.IndexFunc(s.All(), func(m Status) bool { return m.ID == at.disk.ID })
	if known < 0 {
		return notAMember(at.path)
	}
	twin := s.All()[known]
	if twin.Disk.Readable() {
		return fmt.Errorf("%s is a clone of %s, which is in use, so it is left alone", at.path, twin.Path)
	}
	if err := s.lock(at, twin.Disk); err != nil {
		return err
	}
	if err := s.db.Admit(at.disk); err != nil {
		return err
	}
	s.seat(at)
	s.welcome(at.path)
	if s.writing {
		s.mendLabels()
		if err := s.reinstate(); err != nil {
			s.opts.Log.WithError(err).Warn("the list of disks could not be saved")
		}
	}
	return nil
}
