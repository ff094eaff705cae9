package bitstream

// An encoder's sequence parameter set says how its frames are coded, and also how they are to be shown: their shape,
// colours, rate, fields and delay. The functions here give it the second half of another set, so that a player meets no
// change where the frames of the two encoders join.

// usability is where the video usability information lies in a set, in bits.
type usability struct {
	from      int  // its flag
	buffering int  // the buffer models; 0 if there is no such information, or it is cut off
	rest      int  // what follows those, in H.264
	timed     bool // in HEVC, only timing information can have buffer models
}

// Interlaced reports whether the sequence may code fields apart.
func (s *H264SPS) Interlaced() bool { return !s.framesOnly }

// ResembleH264 returns the set fresh with the level and usability information of old, but for its buffer models, which
// the new frames do not obey. It returns fresh as it is if either set is malformed.
func ResembleH264(fresh, old []byte) []byte {
	f, o := ParseH264SPS(fresh), ParseH264SPS(old)
	if f == nil || o == nil {
		return fresh
	}
	const profile, constraints, level = 1, 2, 3
	data, from := unescape(fresh), &reader{data: unescape(old)}
	if data[profile] == from.data[profile] {
		data[constraints] = from.data[constraints]
	}
	data[level] = from.data[level]
	w, u := &writer{}, o.usability
	w.copyBits(&reader{data: data}, f.usability.from)
	if u.buffering == 0 {
		w.bits(0b01, 2) // none, and the end
		return escape(nil, w.data)
	}
	from.skip(u.from)
	w.copyBits(from, u.buffering-u.from)
	w.bits(0, 2)
	from.skip(u.rest - u.buffering)
	return w.finishWith(from)
}

// hevcProfileBytes is the length of the profile, tier and level of a stream with one temporal layer.
const hevcProfileBytes = 12

// ResembleHEVC is like ResembleH264. fresh is a video or sequence parameter set with one temporal layer and no
// extension, and old a sequence parameter set.
func ResembleHEVC(fresh, old []byte) []byte {
	o, _ := ParseHEVCSPS(old)
	if o == nil || len(fresh) == 0 {
		return fresh
	}
	const inSPS, inVPS = 3, 6 // where the profile starts
	var f *HEVCSPS
	profileAt, delaysAt := inVPS, 8*(inVPS+hevcProfileBytes)
	if fresh[0]>>1 == HEVCSPSType {
		if f, _ = ParseHEVCSPS(fresh); f == nil || f.TopLayer > 0 {
			return fresh
		}
		profileAt, delaysAt = inSPS, f.delaysAt
	}
	data, from := unescape(fresh), &reader{data: unescape(old)}
	if len(data) <= profileAt+hevcProfileBytes || len(from.data) <= inSPS+hevcProfileBytes {
		return fresh
	}
	if data[profileAt]&31 == from.data[inSPS]&31 {
		copy(data[profileAt:][:hevcProfileBytes], from.data[inSPS:])
	}
	r, w := &reader{data: data}, &writer{}
	w.copyBits(r, delaysAt+1)
	w.ue(max(r.ue(15), o.delays[0]))
	w.ue(max(r.ue(15), o.delays[1]))
	r.golomb()
	w.ue(0) // no limit on latency
	if r.bad {
		return fresh
	}
	if f == nil {
		return w.finishWith(r)
	}
	w.copyBits(r, f.usability.from-r.pos)
	if u := o.usability; u.buffering > 0 {
		from.skip(u.from)
		w.copyBits(from, u.buffering-u.from)
		w.zeroIf(u.timed, 1)
	}
	w.bits(0b001, 3) // no restrictions or no information at all; no extension; the end
	return escape(nil, w.data)
}
