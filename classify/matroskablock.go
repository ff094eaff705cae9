package classify

import (
	"math"

	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// group maps the block of a block group, which is a key frame if it refers to no other. The group starts at start.
func (w *matroskaWalker) group(g element, start int64) bool {
	var block element
	refers := false
	for off := g.body; off < g.end; {
		e, ok := w.element(off)
		if !ok || e.end > g.end {
			return false
		}
		if e.id == idBlock {
			block = e
		}
		off = e.end
		refers = refers || e.id == idReference
	}
	return block.id == 0 || w.block(block, start, !refers)
}

// block maps a block's frames, and reports whether its header is sound. It, or its group, starts at start.
func (w *matroskaWalker) block(e element, start int64, sync bool) bool {
	const maxBlockHeader, keyFlag, laceFlags = 16 << 10, 0x80, 6
	head := w.in.peek(e.body, int(min(e.end-e.body, maxBlockHeader)))
	c := &cursor{rest: head}
	number, _ := c.vint()
	offset, flags := int64(int16(c.uint(2))), c.uint(1)
	if c.short {
		return false
	}
	when := timing{time: micros((w.clusterTime + offset) * w.scale / 1000), known: true}
	t, video := w.video[number]
	if !video {
		w.plays(max(when.time, 0))
		return true
	}
	when.sync = sync || e.id == idSimpleBlock && flags&keyFlag != 0
	count := 1
	if flags&laceFlags != 0 {
		count += int(c.uint(1))
	}
	if int64(count) > e.end-e.body {
		return true
	}
	w.frames = laceSizes(w.frames[:0], c, flags&laceFlags, count)
	off := e.body + int64(len(head)-len(c.rest))
	left := e.end - off
	for i := range count - 1 {
		if len(w.frames) == i { // frames of one size
			w.frames = append(w.frames, (e.end-off)/int64(count))
		}
		left -= w.frames[i]
		if w.frames[i] < 0 || left < 0 || c.short {
			return true
		}
	}
	for i, size := range append(w.frames, left) {
		stamp := w.clusterTime + offset + int64(i)*int64(t.step)*1000/w.scale
		when.stamps = framemap.Stamps{Timed: true, PTS: stamp, DTS: stamp, Packet: start, Shared: count > 1}
		t.add(sample{in: w.in, off: off, size: int(min(size, math.MaxInt32))}.unstrip(t.described.Stripped), when)
		off += size
		when.time += t.step
		when.known = t.step > 0
		when.sync = false
	}
	return true
}

// laceSizes appends the sizes that a laced block states, which are those of all its frames but the last.
func laceSizes(sizes []int64, c *cursor, lacing int64, count int) []int64 {
	const xiph, ebml = 2, 6
	for i := range count - 1 {
		var size int64
		switch lacing {
		case xiph:
			for b := int64(255); b == 255; size += b {
				b = c.uint(1)
			}
		case ebml:
			var width int
			size, width = c.vint()
			if i > 0 { // a signed difference
				size += sizes[i-1] - (1<<(7*width-1) - 1)
			}
		default:
			return sizes
		}
		sizes = append(sizes, size)
	}
	return sizes
}
