package formatreader

// Bounds on a split frame, so that a bad map cannot take all memory.
const (
	maxFrame  = 32 << 20
	maxPieces = 1 << 20
)

// parseFrameMap says of each byte of a window, which starts at offset and has no more than so many, whether it is delta.
func parseFrameMap(b []byte, offset, most int64) (isDelta []bool, err error) {
	r := record{rest: b}
	if r.number() != 1 || r.size() != offset {
		r.fail()
	}
	isDelta = make([]bool, r.upTo(most))
	for range r.count() { // configs
		r.skip("nn")
		for range r.count() {
			r.bytes()
		}
	}
	for range r.count() { // groups
		r.skip("n")
		at := r.size() - offset
		r.skip("ns")
		for range r.count() { // frames
			r.skip("ssnn")
			if r.number()&2 != 0 {
				r.skip("nn")
			}
			pieces := r.runs(&at)
			var unitEnd int64
			for range r.count() {
				first := unitEnd + r.size() + r.size()
				unitEnd = first + r.size()
				r.skip("nn")
				if !mark(isDelta, pieces, first, unitEnd) {
					return nil, errRecord
				}
			}
		}
	}
	return isDelta, r.end()
}

// span is a piece of a frame. It starts so far into the window, or before it.
type span struct{ start, length int64 }

// runs returns a frame's pieces, and moves at to the end of the last.
func (r *record) runs(at *int64) (pieces []span) {
	for range r.count() {
		*at += r.size()
		length, further := r.upTo(maxFrame), r.upTo(max(maxPieces-int64(len(pieces)), 0))
		var spacing int64
		if further > 0 {
			spacing = r.upTo(1 << 40)
		}
		for range further + 1 {
			pieces = append(pieces, span{*at, length})
			*at += length + spacing
		}
		*at -= spacing
	}
	return pieces
}

// mark sets the window's bytes that lie from first to end in a frame, and reports whether the frame is so long.
func mark(window []bool, pieces []span, first, end int64) bool {
	var before int64
	for _, p := range pieces {
		from, to := p.start+max(first-before, 0), p.start+min(end-before, p.length)
		for i := max(from, 0); i < min(to, int64(len(window))); i++ {
			window[i] = true
		}
		before += p.length
	}
	return end <= before
}
