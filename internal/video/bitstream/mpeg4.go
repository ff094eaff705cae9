package bitstream

// MPEG-4 part 2 start codes.
const (
	MPEG4FirstLayer = 0x20
	MPEG4LastLayer  = 0x2f
	MPEG4Plane      = 0xb6
	MPEG4Stuffing   = 0xc3
)

// ParseMPEG4Layer returns the width of a picture's time field, from a video object layer's header.
// Like all headers here, that starts at the last byte of its start code.
func ParseMPEG4Layer(header []byte) (timeBits int, ok bool) {
	r := &reader{data: header}
	r.skip(9)
	object := r.bits(8)
	r.skipIf(7)
	if r.bits(4) == 15 { // aspect ratio
		r.skip(16)
	}
	if r.flag() {
		r.skip(3)
		r.skipIf(79) // buffer model
	}
	const rectangular, firstStudio, lastStudio = 0, 14, 16
	if r.bits(2) != rectangular || !r.flag() || object >= firstStudio && object <= lastStudio {
		return 0, false
	}
	resolution := r.bits(16)
	return max(ceilLog2(resolution), 1), resolution > 0 && r.flag()
}

// MPEG4Picture is the start of the header of a video object plane.
type MPEG4Picture struct {
	Type SliceType
	// Size is the number of bytes up to and including the flag that says whether it is coded.
	Size int
	// Coded is false for a plane that only repeats the one before.
	Coded bool

	bits int
}

// ParseMPEG4Picture reads a plane's header.
func ParseMPEG4Picture(head []byte, timeBits int) (p MPEG4Picture, ok bool) {
	r := &reader{data: head}
	ok = r.bits(8) == MPEG4Plane
	p.Type = [...]SliceType{SliceI, SliceP, SliceB, SliceP}[r.bits(2)]
	for r.flag() { // whole seconds
	}
	r.skip(timeBits + 1)
	ok = ok && r.flag()
	p.bits = r.pos
	p.Coded = r.flag()
	p.Size = r.used
	return p, ok && !r.bad
}

// Skip returns the plane marked as not coded, which repeats the one before. It is at most a byte
// longer than Size, and zeros may follow it.
func (p MPEG4Picture) Skip(head []byte) []byte {
	var w writer
	w.copyBits(&reader{data: head}, p.bits)
	w.bits(0, 2) // the flag, and the start of the stuffing
	w.align(1)
	return w.data
}
