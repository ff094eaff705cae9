package fakedisk

import (
	"slices"
	"time"
)

// SpinDown puts all disks to sleep. The next call to one wakes it, and it then answers nothing for spinUp.
func (r *Rack) SpinDown(spinUp time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, d := range r.disks {
		d.asleep, d.spinUp = true, spinUp
	}
}

// Awake lists the disks that are.
func (r *Rack) Awake() (paths []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for path, d := range r.disks {
		if !d.asleep {
			paths = append(paths, path)
		}
	}
	slices.Sort(paths)
	return paths
}

// wake is called with the rack's lock.
func (d *disk) wake() {
	if d.asleep {
		d.asleep, d.busyUntil = false, time.Now().Add(d.spinUp)
	}
}
