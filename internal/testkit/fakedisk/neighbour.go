package fakedisk

import "math"

// neighbour is another program's use of a disk's filesystem.
type neighbour struct {
	bytes int64
	// inodes is how many files the pool may have on the disk, if limited.
	inodes  int
	limited bool
}

// FillBytes has another program take all of a disk's free room but so many bytes.
func (r *Rack) FillBytes(path string, leave int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if d := r.disks[path]; d != nil {
		d.neighbour.bytes += max(0, d.free()-leave)
	}
}

// FillInodes has another program take all of a disk's free inodes.
func (r *Rack) FillInodes(path string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if d := r.disks[path]; d != nil {
		d.neighbour.inodes, d.neighbour.limited = len(d.files), true
	}
}

// Unfill has the other program give back all that it took.
func (r *Rack) Unfill(path string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if d := r.disks[path]; d != nil {
		d.neighbour = neighbour{}
	}
}

func (d *disk) free() int64 { return max(0, d.capacity-d.neighbour.bytes-d.used()) }

func (d *disk) freeInodes() int64 {
	if !d.neighbour.limited {
		return math.MaxInt64
	}
	return int64(max(0, d.neighbour.inodes-len(d.files)))
}

// FreeInodes is what disks.Disk asks a directory.
func (b *backend) FreeInodes() (int64, error) {
	b.rack.mu.Lock()
	defer b.rack.mu.Unlock()
	return b.disk.freeInodes(), nil
}
