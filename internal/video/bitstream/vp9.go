package bitstream

// VP9Header is the start of a frame's header.
type VP9Header struct {
	Profile int
	Key     bool
	Hidden  bool // it is only a reference for others
}

// ParseVP9Header reads a frame's first bytes; a key frame needs five.
func ParseVP9Header(frame []byte) (h VP9Header, ok bool) {
	r := &reader{data: frame}
	if r.bits(2) != 2 {
		return h, false
	}
	h.Profile = r.bit() | r.bit()<<1
	if h.Profile == 3 {
		r.skip(1)
	}
	if r.flag() { // show_existing_frame
		return h, !r.bad
	}
	h.Key = !r.flag()
	h.Hidden = !r.flag()
	if h.Key {
		r.skip(1)
		return h, r.bits(24) == 0x498342
	}
	return h, !r.bad
}

// VP9Repeat returns a frame that shows the first reference slot, where encoders keep the last frame.
// Zeros may follow it.
func VP9Repeat(profile int) []byte {
	var w writer
	w.bits(2, 2)
	w.bit(profile)
	w.bit(profile >> 1)
	w.zeroIf(profile == 3, 1)
	w.bit(1)
	w.bits(0, 3)
	return w.data
}
