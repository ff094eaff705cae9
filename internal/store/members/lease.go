package members

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/apprfs/apprfs/disks"
)

// lock claims a disk. was is what the disk was before it went missing, or nil.
func (o Options) lock(at *probe, was *disks.Disk) error {
	if o.ReadOnly && at.disk.Remote() {
		return nil
	}
	var held disks.HeldError
	switch err := at.disk.Lock(was); {
	case errors.As(err, &held):
		return fmt.Errorf("this pool is already mounted: %s is %w. Unmount it there first, or use --read-only", at.path, held)
	case errors.Is(err, disks.ErrLocked):
		return InUseError{at.label.Pool, at.path}
	case err != nil && at.disk.Remote():
		return fmt.Errorf("taking the lease: %w", err)
	default:
		return err
	}
}

// lockAll claims the local disks, and then all the remote ones at once, since each may wait for a writer that
// has died. One that cannot be leased counts as missing, unless none is left.
func (o Options) lockAll(all []*probe) error {
	var remote []*probe
	for _, at := range all {
		if at.disk.Remote() {
			remote = append(remote, at)
		} else if err := o.lock(at, nil); err != nil {
			return err
		}
	}
	type outcome struct {
		at  *probe
		err error
	}
	outcomes := make(chan outcome, len(remote))
	for _, at := range remote {
		go func() { outcomes <- outcome{at, o.lock(at, nil)} }()
	}
	slow := time.AfterFunc(2*time.Second, func() { o.Log.Warn("waiting to see whether the pool's last writer is still alive") })
	defer slow.Stop()
	left := len(all)
	for range remote {
		got := <-outcomes
		if got.err == nil {
			continue
		} else if left--; left == 0 || errors.Is(got.err, disks.ErrLocked) {
			return got.err
		}
		got.at.err = got.err
	}
	return nil
}

func (s *Set) lock(at *probe, was *disks.Disk) error {
	err := s.opts.lock(at, was)
	if errors.Is(err, disks.ErrDeposed) && was != nil && s.unrivalled() {
		err = s.opts.lock(at, nil) // it was taken by a mount that was then refused
	}
	s.noteDeposal(err)
	return err
}

// unrivalled confirms the other leases, and reports whether they leave no other writer a majority.
func (s *Set) unrivalled() bool {
	for _, m := range s.Active() {
		if m.Disk.Readable() {
			_ = m.Disk.Check() // a failure marks the disk
		}
	}
	return !s.forced.Load() && s.Halted() == nil
}

// Unlease leaves the remote disks to other writers, for a mount that has turned out to be read-only.
func (s *Set) Unlease() {
	s.changing.Lock()
	defer s.changing.Unlock()
	s.opts.ReadOnly = true
	for _, m := range s.All() {
		m.Disk.Unlease()
	}
}

// noteDeposal stops all writing if err says that one lease is lost, and reports whether it does.
func (s *Set) noteDeposal(err error) bool {
	if !errors.Is(err, disks.ErrDeposed) {
		return false
	} else if !s.deposed.CompareAndSwap(nil, &err) {
		return true
	}
	s.opts.Log.WithError(err).WithField("event", "disk-failed").Error("another writer has taken the lease, so nothing more is saved; unmount the pool")
	for _, m := range s.All() {
		if m.Disk != nil {
			m.Disk.Depose(err)
		}
	}
	s.host.DisksChanged()
	return true
}

// Deposed says who has taken over the pool, if anyone has.
func (s *Set) Deposed() error {
	if why := s.deposed.Load(); why != nil {
		return *why
	}
	return nil
}

// Force lets writing go on without a majority.
func (s *Set) Force() { s.forced.Store(true) }

func countRemote(among []Status) (n int) {
	for _, m := range among {
		if disks.IsRemote(m.Path) {
			n++
		}
	}
	return n
}

// permit refuses while the members that lack the journal are a majority. Those could be mounted and written to,
// on another machine or with a new state directory, by a pool that would not see what is acknowledged here.
func (s *Set) permit(holders []*disks.Disk) error {
	if err := s.Deposed(); err != nil || s.forced.Load() {
		return err
	}
	active := s.Active()
	s.mu.Lock()
	away := slices.DeleteFunc(slices.Clone(active), func(m Status) bool {
		return slices.Contains(holders, m.Disk) || s.seats[m.ID].enrolling
	})
	s.mu.Unlock()
	switch remote := countRemote(away); {
	case 2*remote > len(active):
		return fmt.Errorf("%d of %d disks are remote and out of reach, so another machine could be writing to them; "+
			"changes wait until they are back", remote, len(active))
	case 2*len(away) > len(active):
		return fmt.Errorf("%d of %d disks are missing or failing, and the rest are too few to write alone; "+
			"changes wait until more are back. If they are gone for good, copy the newest files off, then mount again with --force", len(away), len(active))
	}
	return nil
}

// Halted says why changes cannot be saved at present for want of leases or of disks, if so.
func (s *Set) Halted() error {
	var working []*disks.Disk
	for _, m := range s.Active() {
		if m.Disk.Writable() {
			working = append(working, m.Disk)
		}
	}
	return s.permit(working)
}
