package pool

import (
	"maps"
	"slices"
	"sort"

	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/meta"
)

const (
	slabSize = 1 << 20
	// maxWrites bounds the bookkeeping of a stripe's worth of tiny writes.
	maxWrites = 16 << 10
)

// run is written bytes at an offset.
type run struct {
	off  int64
	data []byte
}

func (r run) end() int64 { return r.off + int64(len(r.data)) }

// runs are sorted and disjoint.
type runs []run

// overlapping returns the bounds of the runs that touch [from, to).
func (rs runs) overlapping(from, to int64) (i, j int) {
	i = sort.Search(len(rs), func(i int) bool { return rs[i].end() > from })
	return i, i + sort.Search(len(rs)-i, func(j int) bool { return rs[i+j].off >= to })
}

// CopyAt makes gapless runs the content of a stripe.
func (rs runs) CopyAt(p []byte, off int64) (n int) {
	i, j := rs.overlapping(off, off+int64(len(p)))
	for _, r := range rs[i:j] {
		n += copy(p[n:], r.data[off+int64(n)-r.off:])
	}
	return n
}

// Len returns where the last run ends.
func (rs runs) Len() int64 {
	if len(rs) == 0 {
		return 0
	}
	return rs[len(rs)-1].end()
}

// dirtyFile is the bytes of one file that are in no extent yet. They lie over its extents.
type dirtyFile struct {
	runs  runs
	bytes int64
}

// cut drops [from, to) and returns where a run for it belongs.
func (f *dirtyFile) cut(from, to int64) int {
	i, j := f.runs.overlapping(from, to)
	var keep runs
	at := i
	for _, r := range f.runs[i:j] {
		f.bytes -= min(to, r.end()) - max(from, r.off)
		if r.off < from {
			keep, at = append(keep, run{r.off, r.data[:from-r.off]}), at+1
		}
		if r.end() > to {
			keep = append(keep, run{to, r.data[to-r.off:]})
		}
	}
	f.runs = slices.Replace(f.runs, i, j, keep...)
	return at
}

// Bytes collects up to a stripe's worth of bytes in recycled slabs.
type Bytes struct {
	slabs []*buffer.Buffer
	used  int64
}

// Extend adds up to n bytes, at least one, and returns them for filling.
func (b *Bytes) Extend(n int) []byte {
	at := int(b.used % slabSize)
	if at == 0 {
		b.slabs = append(b.slabs, buffer.Get(slabSize))
	}
	n = min(n, slabSize-at)
	b.used += int64(n)
	return b.slabs[len(b.slabs)-1].B[at : at+n]
}

// Append adds a copy of p.
func (b *Bytes) Append(p []byte) {
	for len(p) > 0 {
		p = p[copy(b.Extend(len(p)), p):]
	}
}

// Len is part of stripe.Content.
func (b *Bytes) Len() int64 { return b.used }

// CopyAt is part of stripe.Content.
func (b *Bytes) CopyAt(p []byte, off int64) (n int) {
	for p = p[:max(0, min(int64(len(p)), b.used-off))]; n < len(p); {
		at := off + int64(n)
		n += copy(p[n:], b.slabs[at/slabSize].B[at%slabSize:])
	}
	return n
}

// Reset recycles the slabs.
func (b *Bytes) Reset() {
	for _, slab := range b.slabs {
		slab.Put()
	}
	*b = Bytes{}
}

// dirty is all that has been written since the last seal, in the order it came.
type dirty struct {
	Bytes
	files  map[meta.Ino]*dirtyFile
	writes int
}

func newDirty() *dirty { return &dirty{files: map[meta.Ino]*dirtyFile{}} }

func (d *dirty) full(limit int64) bool { return d.Len() >= limit || d.writes >= maxWrites }

// inodes lists the files in an order that keeps those of a directory that was copied in next to each other.
func (d *dirty) inodes() []meta.Ino { return slices.Sorted(maps.Keys(d.files)) }

func (d *dirty) copyFrom(files map[meta.Ino]*dirtyFile) {
	for ino, f := range files {
		for _, r := range f.runs {
			d.write(ino, r.data, r.off)
		}
	}
}

// shrinkDirty gives up the memory of bytes that have been split or overwritten, if at most so many others are left.
// The caller holds the metadata's lock.
func (p *Pool) shrinkDirty(most int64) {
	old := p.dirty
	if old.live() > most {
		return
	}
	p.dirty = newDirty()
	p.dirty.copyFrom(old.files)
	p.ledger.written(old.Len() - p.dirty.Len())
	old.Reset()
}

// runsOf returns the file's runs that touch [from, to).
func (d *dirty) runsOf(ino meta.Ino, from, to int64) runs {
	f := d.files[ino]
	if f == nil {
		return nil
	}
	i, j := f.runs.overlapping(from, to)
	return f.runs[i:j]
}

func (d *dirty) write(ino meta.Ino, data []byte, off int64) {
	f := d.files[ino]
	if f == nil {
		f = &dirtyFile{}
		d.files[ino] = f
	}
	for len(data) > 0 {
		kept := d.Extend(len(data))
		copy(kept, data)
		at := f.cut(off, off+int64(len(kept)))
		if at > 0 && f.runs[at-1].end() == off && adjoins(f.runs[at-1].data, kept) {
			last := &f.runs[at-1].data
			*last = (*last)[:len(*last)+len(kept)]
		} else {
			f.runs = slices.Insert(f.runs, at, run{off, kept})
			d.writes++
		}
		f.bytes += int64(len(kept))
		data, off = data[len(kept):], off+int64(len(kept))
	}
}

// adjoins reports whether b follows a in the same slab.
func adjoins(a, b []byte) bool { return cap(a) > len(a) && &a[:len(a)+1][len(a)] == &b[0] }

func (d *dirty) discard(ino meta.Ino, from, to int64) {
	if f := d.files[ino]; f != nil {
		if f.cut(from, to); len(f.runs) == 0 {
			delete(d.files, ino)
		}
	}
}

func (d *dirty) live() (bytes int64) {
	for _, f := range d.files {
		bytes += f.bytes
	}
	return bytes
}
