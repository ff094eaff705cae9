package classify

import (
	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// VP8, VP9 and AV1 hand the entropy coder's state from frame to frame, so every frame counts as a reference.

type vp8Parser struct{ headerCache }

func (v *vp8Parser) learn(head []byte) {
	if _, _, ok := bitstream.VP8Size(head); ok {
		v.setHeader(0, append([]byte{0, 0, 0}, head[3:10]...)) // the tag differs from frame to frame
	}
}

func (v *vp8Parser) parse(s sample, p *picture) bool {
	const tag = 3
	head := s.peek(0, 10)
	if len(head) < tag {
		return len(head) == 1 // a dropped frame
	}
	p.present, p.reference = true, true
	if head[0]&1 == 0 {
		_, _, ok := bitstream.VP8Size(head)
		v.learn(head)
		p.intra, p.entry = true, closedEntry
		return ok
	}
	version, partition := head[0]>>1&7, int(head[0])>>5|int(head[1])<<3|int(head[2])<<11
	if version > 3 || partition == 0 || tag+partition > s.size {
		return false
	}
	if columns, rows, ok := bitstream.VP8Size(v.header(0)); ok && bitstream.VP8SkipSize(columns, rows) <= s.size {
		v.addUnit(p, framemap.Unit{Len: s.size})
	}
	return true
}

type vp9Parser struct{ headerCache }

func (*vp9Parser) learn([]byte) {}

// parse makes one unit of a sample, which may be a superframe of hidden frames and one that is shown.
func (v *vp9Parser) parse(s sample, p *picture) bool {
	p.present, p.reference = true, true
	s.peek(0, min(s.size, 16*readBlock)) // the index is at the end, and reads should go forward
	for _, at := range superframe(s) {
		h, ok := bitstream.ParseVP9Header(s.peek(at, 8))
		if !ok {
			return false
		}
		if h.Key {
			p.intra, p.entry = true, closedEntry
		}
	}
	v.addUnit(p, framemap.Unit{Len: s.size, Keep: 1})
	return true
}

// superframe returns where a sample's frames start.
func superframe(s sample) []int {
	starts := []int{0}
	last := s.peek(s.size-1, 1)
	if len(last) == 0 || last[0]>>5 != 6 {
		return starts
	}
	marker := last[0]
	width, count := int(marker>>3&3)+1, int(marker&7)+1
	size := 2 + width*count
	if size > s.size {
		return starts
	}
	index := s.peek(s.size-size, size)
	if len(index) < size || index[0] != marker {
		return starts
	}
	for i := range count - 1 {
		var n int64
		for j, b := range index[1+i*width:][:width] {
			n |= int64(b) << (8 * j)
		}
		starts = append(starts, starts[i]+int(min(n, framemap.MaxFrame)))
	}
	return starts
}

type av1Parser struct {
	headerCache
	// hiddenKeys is set once a key frame is coded ahead of its time, to be shown by a later header.
	hiddenKeys bool
}

func (a *av1Parser) learn(b []byte) {
	if o, ok := bitstream.ParseOBU(b, len(b)); ok && o.Type == bitstream.AV1SequenceHeader {
		a.setHeader(0, b[:min(o.Size, maxSet)])
	}
}

// parse makes one unit of a temporal unit, from its first frame to its end.
func (a *av1Parser) parse(s sample, p *picture) bool {
	var u framemap.Unit
	coded, plain := false, true
	for at := 0; at < s.size; {
		head := s.peek(at, 16)
		o, ok := bitstream.ParseOBU(head, s.size-at)
		if !ok {
			return false
		}
		switch o.Type {
		case bitstream.AV1SequenceHeader:
			plain = plain && !p.present
			a.learn(s.peek(at, min(o.Size, maxSet)))
		case bitstream.AV1FrameHeader, bitstream.AV1Frame:
			if o.Header >= min(o.Size, len(head)) {
				return false
			}
			if !p.present {
				u, p.present = framemap.Unit{Off: at, Len: s.size - at}, true
			}
			const existing, typeShift, shown, key = 0x80, 5, 0x10, 0
			if first := head[o.Header]; first&existing == 0 {
				kind := first >> typeShift
				coded = true
				p.intra = p.intra || kind == key
				a.hiddenKeys = a.hiddenKeys || kind == key && first&shown == 0
				if kind == key && first&shown != 0 {
					p.entry = closedEntry
				}
			}
		}
		at += o.Size
	}
	sequence, ok := bitstream.ParseAV1Sequence(a.header(0))
	p.reference = true
	p.intra = p.intra || sequence.Still
	if !coded { // nothing to split off, but it must follow suit when the frames before it are replaced
		u.Keep = u.Len
		plain = plain && !a.hiddenKeys
	}
	if ok && plain && !p.intra && p.present && u.Len >= len(bitstream.AV1Repeat) {
		a.addUnit(p, u)
	}
	return true
}
