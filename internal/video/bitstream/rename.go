package bitstream

import "bytes"

// Frames from two encoders can share a stream if their parameter sets have different ids. The functions here give an
// encoder's output other ids. In a slice, the new code is longer by whole bytes, so that its data stays aligned.

// The ids of HEVC picture parameter sets whose code is one byte longer than that of 0.
const (
	FirstAlignedPPS = 15
	LastAlignedPPS  = 30
)

// HEVCIDs names one parameter set of each kind.
type HEVCIDs struct{ VPS, SPS, PPS int }

// RenameHEVC makes a NAL unit that uses the sets numbered 0 use others. to.PPS must be an aligned one.
func RenameHEVC(nal []byte, to HEVCIDs) []byte {
	r, w := &reader{data: unescape(nal)}, &writer{}
	kind := r.bits(7)
	w.bits(kind, 7)
	w.copyBits(r, 9)
	switch {
	case kind == HEVCVPSType:
		r.skip(4)
		w.bits(to.VPS, 4)
	case kind == HEVCSPSType:
		r.skip(4)
		w.bits(to.VPS, 4)
		ahead := *r
		layers := ahead.bits(3)
		ahead.skip(1)
		readHEVCProfile(&ahead, layers)
		w.copyBits(r, ahead.pos-r.pos)
		r.golomb()
		w.ue(to.SPS)
	case kind == HEVCPPSType:
		r.skipCodes(2)
		w.ue(to.PPS)
		w.ue(to.SPS)
	case kind <= HEVCCRA:
		w.copyBits(r, 1)
		if kind >= HEVCFirstIRAP {
			w.copyBits(r, 1)
		}
		r.golomb()
		w.ue(to.PPS)
	default:
		return nal
	}
	return w.finishWith(r)
}

// RenumberIDR gives a slice of an IDR picture numbered 0 or 1 a number that the IDR pictures beside it are unlikely to
// have. Neighbours with one number would be taken for one picture.
func RenumberIDR(nal []byte, s *H264SPS) []byte {
	r, w := &reader{data: unescape(nal)}, &writer{}
	ahead := *r
	ahead.skip(8)
	ahead.skipCodes(3)
	ahead.skip(s.frameNumBits)
	if !s.framesOnly {
		ahead.skipIf(1)
	}
	w.copyBits(r, ahead.pos)
	w.ue([...]int{471, 983}[r.ue(1)]) // two bytes longer
	if r.bad {
		return nal
	}
	return w.finishWith(r)
}

// finishWith adds what r has left of a NAL unit's payload, and returns the unit.
func (w *writer) finishWith(r *reader) []byte {
	if w.pos%8 == r.pos%8 {
		w.copyBits(r, -r.pos&7)
		return escape(nil, append(w.data, r.data[r.used:]...))
	}
	w.copyBits(r, 8*len(r.data)-r.pos)
	return escape(nil, bytes.TrimRight(w.data, "\x00"))
}

// unescape returns a NAL unit without its emulation prevention bytes.
func unescape(nal []byte) []byte { return bytes.ReplaceAll(nal, []byte{0, 0, 3}, []byte{0, 0}) }
