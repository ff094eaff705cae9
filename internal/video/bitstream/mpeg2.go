package bitstream

import "time"

// MPEG-2 start codes.
const (
	MPEG2PictureCode  = 0x00
	MPEG2LastSlice    = 0xaf
	MPEG2UserData     = 0xb2
	MPEG2SequenceCode = 0xb3
	MPEG2Extension    = 0xb5
	MPEG2Group        = 0xb8
)

// MPEG2Sequence is a sequence header with its extension.
type MPEG2Sequence struct {
	Interval      time.Duration
	columns, rows int // macroblocks in a frame
}

// ParseMPEG2Sequence reads the two headers, each from the last byte of its start code.
func ParseMPEG2Sequence(header, extension []byte) (s MPEG2Sequence, ok bool) {
	h, e := &reader{data: header}, &reader{data: extension}
	if h.bits(8) != MPEG2SequenceCode || e.bits(12) != MPEG2Extension<<4|1 {
		return s, false
	}
	width, height := h.bits(12), h.bits(12)
	h.skip(4)
	s.Interval = [16]time.Duration{0, 41708, 41667, 40000, 33367, 33333, 20000, 16683, 16667}[h.bits(4)] * time.Microsecond
	e.skip(8)
	s.columns = (width + 15) / 16
	s.rows = (height + 15) / 16
	if !e.flag() { // interlaced
		s.rows += s.rows % 2
	}
	e.skip(2)
	// Taller pictures number their slices differently.
	return s, e.bits(4) == 0 && !h.bad && !e.bad && width > 0 && height > 0 && height <= 2800
}

// MPEG2Picture is a picture header with its coding extension.
type MPEG2Picture struct {
	Type  SliceType
	Field bool

	bottom, frameOnly bool
}

// ParseMPEG2Picture reads the headers from the last byte of the picture's start code.
func ParseMPEG2Picture(head []byte) (p MPEG2Picture, ok bool) {
	r, next := &reader{data: head}, StartCode(head, 1)
	code := r.bits(8)
	r.skip(10)
	kind := r.bits(3)
	if code != MPEG2PictureCode || kind < 1 || kind > 3 || next < 0 {
		return p, false
	}
	p.Type = [...]SliceType{SliceI, SliceP, SliceB}[kind-1]
	r = (&reader{data: head[next+3:]})
	if r.bits(12) != MPEG2Extension<<4|8 {
		return p, false
	}
	r.skip(18)
	structure := r.bits(2)
	r.skip(1)
	p.Field = structure != 3
	p.bottom = structure == 2
	p.frameOnly = r.flag()
	return p, !r.bad && structure != 0
}

// Skip returns slices that copy a reference picture, from the last byte of the first one's start
// code. Zeros may follow them.
func (p MPEG2Picture) Skip(s MPEG2Sequence) []byte {
	var out []byte
	row := p.skipRow(s.columns)
	for i := range p.rows(s) {
		out = append(append(out, 0, 0, 1, byte(i+1)), row...)
	}
	return out[min(3, len(out)):]
}

// SkipSize is the length of what Skip returns.
func (p MPEG2Picture) SkipSize(s MPEG2Sequence) int {
	return max(p.rows(s)*(4+len(p.skipRow(s.columns)))-3, 0)
}

func (p MPEG2Picture) rows(s MPEG2Sequence) int {
	if p.Field {
		return s.rows / 2
	}
	return s.rows
}

// skipRow codes a row's first and last macroblock, which may not be skipped, with no motion.
func (p MPEG2Picture) skipRow(columns int) []byte {
	var w writer
	w.bits(1<<1, 6) // a quantiser, and no extra information
	for _, step := range []int{1, columns - 1}[:min(columns, 2)] {
		writeAddressStep(&w, step)
		if p.Type == SliceB {
			w.bits(0b010, 3) // backward, as a closed GOP starts with no forward reference
		} else {
			w.bits(0b001, 3)
		}
		switch {
		case p.bottom:
			w.bits(0b011, 3) // from the field of the same parity
		case p.Field:
			w.bits(0b010, 3)
		case !p.frameOnly:
			w.bits(0b10, 2) // frame motion
		}
		w.bits(0b11, 2)
	}
	return w.data
}

// writeAddressStep codes macroblock_address_increment (table B.1).
func writeAddressStep(w *writer, n int) {
	for ; n > 33; n -= 33 {
		w.bits(8, 11)
	}
	// Up to the step last, the code is sum less the step.
	for _, c := range [...]struct{ last, sum, width int }{
		{1, 2, 1}, {3, 5, 3}, {5, 7, 4}, {7, 9, 5}, {9, 15, 7}, {15, 21, 8}, {21, 39, 10}, {33, 57, 11},
	} {
		if n <= c.last {
			w.bits(c.sum-n, c.width)
			return
		}
	}
}
