package bitstream

import "encoding/binary"

// AV1 OBU types.
const (
	AV1SequenceHeader = 1
	AV1FrameHeader    = 3
	AV1TileGroup      = 4
	AV1Frame          = 6
	AV1Padding        = 15
)

// OBU is the framing of one of AV1's units.
type OBU struct{ Type, Header, Size int }

// ParseOBU reads the framing at the start of head, for a unit that has room bytes to fit in.
func ParseOBU(head []byte, room int) (o OBU, ok bool) {
	if len(head) == 0 || head[0]&0x81 != 0 {
		return o, false
	}
	o = OBU{Type: int(head[0] >> 3), Header: 1 + int(head[0]>>2&1), Size: room}
	if head[0]&2 != 0 {
		size, n := binary.Uvarint(head[min(o.Header, len(head)):])
		if n <= 0 || size > uint64(room) {
			return o, false
		}
		o.Header += n
		o.Size = o.Header + int(size)
	}
	return o, o.Type != 0 && o.Header <= o.Size && o.Size <= room
}

// AV1Sequence is what a sequence header says of its frames.
type AV1Sequence struct {
	Still bool
	// Repeatable means that a header which shows an existing frame needs no time, id or layer.
	Repeatable bool
}

// ParseAV1Sequence reads a sequence header, with its framing.
func ParseAV1Sequence(unit []byte) (s AV1Sequence, ok bool) {
	o, ok := ParseOBU(unit, len(unit))
	if !ok || o.Type != AV1SequenceHeader {
		return s, false
	}
	r := &reader{data: unit[o.Header:o.Size]}
	r.skip(3)
	s.Still = r.bits(2) != 0
	if s.Still {
		return s, true
	}
	if r.flag() { // timing
		r.skip(64)
		if r.flag() {
			r.golomb()
		}
		if r.flag() { // a decoder model
			return s, true
		}
	}
	delays := r.flag()
	if r.bits(5+12) != 0 { // several operating points, or layers
		return s, true
	}
	if r.bits(5) > 7 {
		r.skip(1)
	}
	if delays {
		r.skipIf(4)
	}
	r.skip(r.bits(4) + r.bits(4) + 2) // the largest frame
	s.Repeatable = !r.flag()
	return s, !r.bad
}

// AV1Repeat is a unit that shows the first reference slot again.
const AV1Repeat = "\x1a\x01\x88"
