package remux

import (
	"cmp"
	"hash"
	"io"
	"slices"
)

const (
	bufferSize = 256 << 10
	// maxIndex bounds a table that is read whole.
	maxIndex = 128 << 20
)

// output writes the new file while it reads the old, and remembers where the old bytes went. After a failure it
// does nothing and reads nothing, which ends every walk.
type output struct {
	dst io.WriterAt
	src *io.SectionReader
	err error

	read, written int64 // offsets in src and dst
	pending       []byte
	shifts        []shift
	// sum, if set, is given all that is written.
	sum hash.Hash32

	window   []byte
	windowAt int64
}

// shift says that the old bytes from an offset on lie so much further in the new file.
type shift struct{ from, by int64 }

func (o *output) fail(err error) { o.err = cmp.Or(o.err, err) }

// peek returns n old bytes, or those before the end. They are valid until the next peek or copy.
func (o *output) peek(off int64, n int) []byte {
	end := min(off+int64(n), o.src.Size())
	if o.err != nil || off < 0 || off >= end {
		return nil
	}
	if off < o.windowAt || end > o.windowAt+int64(len(o.window)) {
		size := int(min(int64(max(n, bufferSize)), o.src.Size()-off))
		o.windowAt, o.window = off, slices.Grow(o.window[:0], size)[:size]
		o.fill(o.window, off)
	}
	if o.err != nil {
		return nil
	}
	return o.window[off-o.windowAt : end-o.windowAt]
}

// load returns a copy of the old bytes between two offsets, or nil if it fails.
func (o *output) load(off, end int64) []byte {
	if off < 0 || end < off || end > o.src.Size() || end-off > maxIndex {
		o.fail(layoutError("the table at byte %d is cut off or over %d MiB long", off, maxIndex>>20))
	}
	if o.err != nil {
		return nil
	}
	b := make([]byte, end-off)
	if o.fill(b, off); o.err != nil {
		return nil
	}
	return b
}

func (o *output) fill(b []byte, off int64) {
	if n, err := o.src.ReadAt(b, off); n < len(b) {
		o.fail(cmp.Or(err, io.ErrUnexpectedEOF))
	}
}

// copyTo copies the old bytes up to an offset, or to their end.
func (o *output) copyTo(end int64) {
	for end = min(end, o.src.Size()); o.read < end && o.err == nil; {
		n := min(end-o.read, bufferSize)
		if left := o.windowAt + int64(len(o.window)) - o.read; o.read >= o.windowAt && left > 0 {
			n = min(n, left)
		}
		o.write(o.peek(o.read, int(n)))
		o.read += n
	}
}

// replace writes parts in place of the old bytes up to an offset.
func (o *output) replace(end int64, parts ...[]byte) {
	if end < o.read {
		o.fail(layoutError("its parts overlap at byte %d", end))
	}
	for _, b := range parts {
		o.write(b)
	}
	o.read = end
	if o.moved(end) != o.written {
		o.shifts = append(o.shifts, shift{end, o.written - end})
	}
}

// write adds bytes. Used alone, it is for containers that have no offsets to correct.
func (o *output) write(b []byte) {
	if o.sum != nil {
		_, _ = o.sum.Write(b) // A hash never fails.
	}
	o.pending = append(o.pending, b...)
	o.written += int64(len(b))
	if len(o.pending) >= bufferSize {
		o.flush()
	}
}

func (o *output) flush() {
	if o.err == nil {
		_, o.err = o.dst.WriteAt(o.pending, o.written-int64(len(o.pending)))
	}
	o.pending = o.pending[:0]
}

// patch overwrites bytes of the new file.
func (o *output) patch(at int64, b []byte) {
	if start := o.written - int64(len(o.pending)); at >= start && at <= o.written-int64(len(b)) {
		copy(o.pending[at-start:], b)
		return
	}
	if o.flush(); o.err == nil {
		_, o.err = o.dst.WriteAt(b, at)
	}
}

// moved returns where an old offset is in the new file, as far as that has been written.
func (o *output) moved(off int64) int64 {
	i, _ := slices.BinarySearchFunc(o.shifts, off+1, func(s shift, off int64) int { return cmp.Compare(s.from, off) })
	if i == 0 {
		return off
	}
	return off + o.shifts[i-1].by
}

// length returns the new length of what was n bytes at an old offset.
func (o *output) length(off, n int64) int64 { return o.moved(off+n) - o.moved(off) }

// put stores v in all of field, high byte first, and fails if it does not fit.
func (o *output) put(field []byte, v int64) {
	if len(field) < 8 && v>>(8*len(field)) != 0 {
		o.fail(layoutError("%d does not fit in a field of %d bytes", v, len(field)))
	}
	copy(field, bigEndian(v, len(field)))
}

func bigEndian(v int64, width int) []byte {
	b := make([]byte, width)
	for i := range b {
		b[i] = byte(v >> (8 * (width - 1 - i)))
	}
	return b
}

func number(b []byte) (v int64) {
	for _, c := range b {
		v = v<<8 | int64(c)
	}
	return v
}

// fields takes big-endian fields off a table. Past the end it gives empty ones.
type fields []byte

func (f *fields) take(n int) []byte {
	if n > len(*f) {
		*f = nil
		return nil
	}
	b := (*f)[:n]
	*f = (*f)[n:]
	return b
}

func (f *fields) uint(width int) int64 { return number(f.take(width)) }

// optional reads a field of four bytes if its flag is set.
func (f *fields) optional(flag, fallback int64) int64 {
	if flag == 0 {
		return fallback
	}
	return f.uint(4)
}
