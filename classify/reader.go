package classify

import (
	"bytes"
	"errors"
	"io"
	"slices"
)

// readBlock is the unit in which a pool reads, so asking for less saves nothing.
const readBlock = 64 << 10

// reader buffers a file. After a failure it gives no bytes, which ends every walk.
type reader struct {
	src  io.ReaderAt
	size int64
	err  error
	off  int64 // of buf
	buf  []byte

	// wait is nil unless the file is still being written. It returns once size has grown, or it has been set to nil.
	wait func()
	// fresh is the file's last bytes, which its writer lends until the next wait.
	fresh []byte
	// kept is the memory that a walker holds of a growing file, and limit the most that it may.
	kept, limit int64
}

// holds reports whether the file has n bytes at off, and waits for them if it is growing.
func (r *reader) holds(off, n int64) bool {
	for r.wait != nil && off > r.size-n {
		r.wait()
	}
	return off <= r.size-n
}

// finalSize waits until the file has stopped growing.
func (r *reader) finalSize() int64 {
	for r.wait != nil {
		r.wait()
	}
	return r.size
}

// keep counts memory that is about to be taken, and fails the reader if that is too much.
func (r *reader) keep(n int64) bool {
	r.kept += n
	if r.wait != nil && r.kept > r.limit {
		r.err, r.wait = errMemory, nil
	}
	return r.err == nil
}

// peek returns n bytes at off, or those before the file's end. They are valid until the next peek.
func (r *reader) peek(off int64, n int) []byte {
	if off < 0 || !r.holds(off, int64(n)) && off >= r.size || r.err != nil {
		return nil
	}
	end := min(off+int64(n), r.size)
	if from := r.size - int64(len(r.fresh)); off >= from {
		return r.fresh[off-from : end-from]
	}
	if held := r.off + int64(len(r.buf)); off < r.off || end > held {
		kept := 0
		if off >= r.off && off < held {
			kept = copy(r.buf, r.buf[off-r.off:])
		}
		want := int(min((end+readBlock-1)/readBlock*readBlock, r.size) - off)
		if !r.keep(int64(max(0, want-cap(r.buf)))) {
			return nil
		}
		r.off, r.buf = off, slices.Grow(r.buf[:kept], want-kept)[:want]
		if !r.fill(r.buf[kept:], off+int64(kept)) {
			return nil
		}
	}
	return r.buf[off-r.off : end-r.off]
}

// load returns a copy of exactly n bytes at off, or nil.
func (r *reader) load(off int64, n int) []byte {
	if off < 0 || n <= 0 || !r.holds(off, int64(n)) || !r.keep(int64(n)) {
		return nil
	}
	b := make([]byte, n)
	if !r.fill(b, off) {
		return nil
	}
	return b
}

func (r *reader) fill(p []byte, off int64) bool {
	n, err := r.src.ReadAt(p, off)
	if n == len(p) {
		return true
	}
	r.err = err
	if err == nil || errors.Is(err, io.EOF) {
		r.err = io.ErrUnexpectedEOF
	}
	return false
}

// page is the smallest hole that a file has.
const page = 4096

var zeroPage [page]byte

func isZero(b []byte) bool { return len(b) > 0 && bytes.Equal(b, zeroPage[:len(b)]) }

// holeAt reports whether zeros stand at off and data follows further on. That is a download with parts
// missing, where zeros up to the end are a recording that was cut off.
func (r *reader) holeAt(off int64) bool {
	if !isZero(r.peek(off, 16)) {
		return false
	}
	const probes = 64
	for i := int64(1); i <= probes; i++ {
		at := max(off, off+(r.size-off)/probes*i-page)
		if b := r.peek(at, page); len(b) > 0 && !isZero(b) {
			return true
		}
	}
	return false
}

// holeBefore reports whether the n bytes at off, which a walker steps over, are a page of zeros or more.
func (r *reader) holeBefore(off int64, n int) bool {
	const slack = 256 // the hole may begin and end inside a packet
	return n > page-slack && isZero(r.peek(off, page-2*slack))
}

// cursor takes big-endian fields off a header. Past the end it gives zeros and sets short.
type cursor struct {
	rest  []byte
	short bool
}

func (c *cursor) take(n int) []byte {
	if n > len(c.rest) {
		c.rest, c.short = nil, true
		return nil
	}
	b := c.rest[:n]
	c.rest = c.rest[n:]
	return b
}

func (c *cursor) uint(width int) int64 { return bigEndian(c.take(width)) }

func bigEndian(b []byte) (v int64) {
	for _, c := range b {
		v = v<<8 | int64(c)
	}
	return v
}
