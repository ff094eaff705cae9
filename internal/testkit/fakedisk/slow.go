package fakedisk

import (
	"slices"
	"syscall"
	"time"
)

// Sector is a place that cannot be read, until its file is written anew.
type Sector struct {
	// The bytes [From, To) of the file are bad.
	From, To int64
	// Delay is how long a read that touches them takes to fail.
	Delay time.Duration
	// Blocking makes the disk answer nothing else meanwhile, as a SATA drive does.
	Blocking bool
}

// Spoil gives a file a bad sector.
func (r *Rack) Spoil(path, name string, s Sector) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f := r.disks[path].files[name]
	f.bad = append(f.bad, s)
}

// Spoilt returns how many of a disk's files have a bad sector, and how many reads have met one.
func (r *Rack) Spoilt(path string) (files, reads int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, f := range r.disks[path].files {
		if len(f.bad) > 0 {
			files++
		}
	}
	return files, r.disks[path].badReads
}

// meetSector takes as long as a read of these bytes would take to fail, if it would.
func (b *backend) meetSector(name string, from, to int64) error {
	b.awaitDrive()
	b.rack.mu.Lock()
	var bad []Sector
	if f := b.disk.files[name]; f != nil {
		bad = f.bad
	}
	i := slices.IndexFunc(bad, func(s Sector) bool { return s.From < to && from < s.To })
	if i < 0 {
		b.rack.mu.Unlock()
		return nil
	}
	b.disk.badReads++
	if bad[i].Blocking {
		b.disk.busyUntil = time.Now().Add(bad[i].Delay)
	}
	b.rack.mu.Unlock()
	time.Sleep(bad[i].Delay)
	return syscall.EIO
}

// awaitDrive waits while the disk spins up, or works on a blocking sector.
func (b *backend) awaitDrive() {
	for {
		b.rack.mu.Lock()
		b.disk.wake()
		left := time.Until(b.disk.busyUntil)
		b.rack.mu.Unlock()
		if left <= 0 {
			return
		}
		time.Sleep(left)
	}
}
