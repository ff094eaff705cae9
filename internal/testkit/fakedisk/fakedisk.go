// Package fakedisk holds disks in memory for tests. They can fail any call, flip a bit, hang, fill up, grow
// slow bad sectors, sleep, and lose what was not synced.
package fakedisk

import (
	"io/fs"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/apprfs/apprfs/disks"
)

// Op is a kind of call.
type Op string

// The calls that would make a real disk work.
const (
	Create Op = "create"
	Write  Op = "write"
	Sync   Op = "sync"
	Read   Op = "read"
	List   Op = "list"
	Rename Op = "rename"
	Remove Op = "remove"
)

// Changes reports whether the call alters the disk.
func (o Op) Changes() bool { return o != Read && o != List }

// Call describes a call that is about to be carried out.
type Call struct {
	Disk  string
	Op    Op
	Name  string
	Bytes int
}

// Hook sees each call first, with no lock held. It may block, or fail the call by returning an error.
type Hook func(Call) error

// Rack is a set of disks that lose power together.
type Rack struct {
	mu    sync.Mutex
	disks map[string]*disk
	hook  Hook
	// SkipSync names the files whose syncs silently do nothing. Set it before the rack is used.
	SkipSync func(name string) bool
}

type disk struct {
	capacity int64
	files    map[string]*file
	durable  map[string]*file // the names that a power cut is sure to keep
	// removed lists those of them that have been removed since, oldest first, and removedBytes adds up their sizes.
	removed      []removal
	removedBytes int64
	locked       bool

	busyUntil time.Time // it answers nothing before
	badReads  int
	asleep    bool
	spinUp    time.Duration

	neighbour neighbour
}

type file struct {
	data   []byte // only appended to, so copies may share it
	synced int
	bad    []Sector
}

type removal struct {
	name string
	file *file
}

// remove lets a power cut bring the file back, until many more have been removed. Keeping all would take any amount of memory.
func (d *disk) remove(name string) {
	delete(d.files, name)
	if f := d.durable[name]; f != nil {
		d.removed = append(d.removed, removal{name, f})
		d.removedBytes += int64(len(f.data))
	}
	for d.removedBytes > min(d.capacity, 8<<20) && len(d.removed) > 1 {
		oldest := d.removed[0]
		d.removed[0], d.removed = removal{}, d.removed[1:]
		d.removedBytes -= int64(len(oldest.file.data))
		if d.durable[oldest.name] == oldest.file && d.files[oldest.name] == nil {
			delete(d.durable, oldest.name)
		}
	}
}

// New returns a rack with no disks.
func New() *Rack { return &Rack{disks: map[string]*disk{}} }

// Insert puts an empty disk at path, in place of any other.
func (r *Rack) Insert(path string, capacity int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.disks[path] = &disk{capacity: capacity, files: map[string]*file{}, durable: map[string]*file{}}
}

// Pull takes a disk out, and returns a function that puts it back.
func (r *Rack) Pull(path string) (putBack func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	d := r.disks[path]
	delete(r.disks, path)
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.disks[path] = d
	}
}

// Resize changes a disk's capacity, as another program that fills its filesystem would.
func (r *Rack) Resize(path string, capacity int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.disks[path].capacity = capacity
}

// SetHook replaces the hook; nil removes it.
func (r *Rack) SetHook(h Hook) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.hook = h
}

// Open is a disks.Opener.
func (r *Rack) Open(path string, _ bool) (disks.Backend, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.disks[path] == nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: fs.ErrNotExist}
	}
	return &backend{rack: r, path: path, disk: r.disks[path]}, nil
}

// Files returns the sizes of a disk's files, by name.
func (r *Rack) Files(path string) map[string]int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	sizes := map[string]int64{}
	for name, f := range r.disks[path].files {
		sizes[name] = int64(len(f.data))
	}
	return sizes
}

// Used returns the bytes held by all disks.
func (r *Rack) Used() (total int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, d := range r.disks {
		total += d.used()
	}
	return total
}

func (d *disk) used() (total int64) {
	for _, f := range d.files {
		total += int64(len(f.data))
	}
	return total
}

// Flip inverts one bit of a file.
func (r *Rack) Flip(path, name string, off int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f := r.disks[path].files[name]
	f.data = slices.Clone(f.data)
	f.data[off] ^= 0x10
}

// Append adds to a file behind the pool's back.
func (r *Rack) Append(path, name string, data []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f := r.disks[path].files[name]
	f.data = slices.Concat(f.data, data)
}

// Delete removes a file behind the pool's back.
func (r *Rack) Delete(path, name string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.disks[path].files, name)
	delete(r.disks[path].durable, name)
}

// Truncate cuts a file short behind the pool's back.
func (r *Rack) Truncate(path, name string, size int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f := r.disks[path].files[name]
	f.data = slices.Clip(f.data[:size])
	f.synced = min(f.synced, int(size))
}

// Snapshot returns a function that replaces the disk at path by a copy of it as it is now.
func (r *Rack) Snapshot(path string) (restore func()) {
	old := r.Kill().disks[path]
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.disks[path] = old
	}
}

// Kill returns a copy of the rack as a killed process leaves it: all is there, and no more of it synced.
func (r *Rack) Kill() *Rack {
	return r.copy(func(from, to *disk) {
		copies := map[*file]*file{}
		for _, names := range [][2]map[string]*file{{from.files, to.files}, {from.durable, to.durable}} {
			for name, f := range names[0] {
				if copies[f] == nil {
					copies[f] = &file{data: slices.Clip(f.data), synced: f.synced}
				}
				names[1][name] = copies[f]
			}
		}
	})
}

// Cut returns a copy of the rack as a power cut leaves it. What was not synced is kept, dropped or torn.
func (r *Rack) Cut(rng *rand.Rand) *Rack {
	return r.copy(func(from, to *disk) {
		names := maps.Clone(from.durable)
		maps.Copy(names, from.files)
		for _, name := range slices.Sorted(maps.Keys(names)) {
			f := from.durable[name]
			if rng.IntN(3) == 0 {
				f = from.files[name]
			}
			if f != nil {
				data := f.torn(rng)
				to.files[name] = &file{data: data, synced: len(data)}
				to.durable[name] = to.files[name]
			}
		}
	})
}

func (f *file) torn(rng *rand.Rand) []byte {
	unsynced := len(f.data) - f.synced
	if unsynced == 0 {
		return slices.Clip(f.data)
	}
	switch cut := f.synced + rng.IntN(unsynced); rng.IntN(4) {
	case 0:
		return slices.Clip(f.data)
	case 1:
		return slices.Clip(f.data[:cut])
	case 2: // the size reached the disk and some of the data did not
		data := slices.Clone(f.data)
		clear(data[cut:min(len(data), cut+512)])
		return data
	}
	return slices.Clip(f.data[:f.synced])
}

func (r *Rack) copy(fill func(from, to *disk)) *Rack {
	r.mu.Lock()
	defer r.mu.Unlock()
	after := New()
	for _, path := range slices.Sorted(maps.Keys(r.disks)) {
		after.Insert(path, r.disks[path].capacity)
		after.disks[path].neighbour = r.disks[path].neighbour
		fill(r.disks[path], after.disks[path])
	}
	return after
}

// InsertCopy puts a copy of another rack's disk at the same path in this one.
func (r *Rack) InsertCopy(path string, from *Rack) {
	d := from.Kill().disks[path]
	r.mu.Lock()
	defer r.mu.Unlock()
	r.disks[path] = d
}
