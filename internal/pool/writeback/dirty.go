package writeback

import (
	"maps"
	"slices"

	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// maxWrites bounds the bookkeeping of a stripe's worth of tiny writes.
const maxWrites = 16 << 10

// dirtyFile is the bytes of one file that are in no extent yet.
type dirtyFile struct {
	runs  buffer.Runs
	bytes int64
}

// cut drops [from, to) and returns the index at which a run for it belongs.
func (f *dirtyFile) cut(from, to int64) int {
	i, j := f.runs.Bounds(from, to)
	var keep buffer.Runs
	at := i
	for _, r := range f.runs[i:j] {
		f.bytes -= min(to, r.End()) - max(from, r.Off)
		if r.Off < from {
			keep = append(keep, buffer.Run{Off: r.Off, Data: r.Data[:from-r.Off]})
			at++
		}
		if r.End() > to {
			keep = append(keep, buffer.Run{Off: to, Data: r.Data[to-r.Off:]})
		}
	}
	f.runs = slices.Replace(f.runs, i, j, keep...)
	return at
}

// dirty is all that has been written since the last seal. Its slabs hold the bytes in the order they came,
// overwritten ones included.
type dirty struct {
	slabs  buffer.Slabs
	files  map[meta.Ino]*dirtyFile
	writes int
}

func newDirty() *dirty { return &dirty{files: map[meta.Ino]*dirtyFile{}} }

func (d *dirty) full(limit int64) bool { return d.slabs.Len() >= limit || d.writes >= maxWrites }

// inodes lists the files in an order that keeps those of a directory that was copied in next to each other.
func (d *dirty) inodes() []meta.Ino { return slices.Sorted(maps.Keys(d.files)) }

// copyOf returns a dirty that holds only these files' live bytes.
func copyOf(files map[meta.Ino]*dirtyFile) *dirty {
	d := newDirty()
	for ino, f := range files {
		for _, r := range f.runs {
			d.write(ino, r.Data, r.Off)
		}
	}
	return d
}

func (d *dirty) write(ino meta.Ino, data []byte, off int64) {
	f := d.files[ino]
	if f == nil {
		f = &dirtyFile{}
		d.files[ino] = f
	}
	for len(data) > 0 {
		kept := d.slabs.Extend(len(data))
		copy(kept, data)
		at := f.cut(off, off+int64(len(kept)))
		if at > 0 && f.runs[at-1].End() == off && adjoins(f.runs[at-1].Data, kept) {
			last := &f.runs[at-1].Data
			*last = (*last)[:len(*last)+len(kept)]
		} else {
			f.runs = slices.Insert(f.runs, at, buffer.Run{Off: off, Data: kept})
			d.writes++
		}
		f.bytes += int64(len(kept))
		data = data[len(kept):]
		off += int64(len(kept))
	}
}

// adjoins reports whether b follows a in the same slab.
func adjoins(a, b []byte) bool { return cap(a) > len(a) && &a[:len(a)+1][len(a)] == &b[0] }

func (d *dirty) discard(ino meta.Ino, from, to int64) {
	f := d.files[ino]
	if f == nil {
		return
	}
	f.cut(from, to)
	if len(f.runs) == 0 {
		delete(d.files, ino)
	}
}

// live returns the bytes that have not been overwritten or discarded.
func (d *dirty) live() (bytes int64) {
	for _, f := range d.files {
		bytes += f.bytes
	}
	return bytes
}
