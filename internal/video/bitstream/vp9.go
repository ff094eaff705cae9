package bitstream

// VP9Header is the start of a frame's header.
type VP9Header struct {
	Profile int
	Key     bool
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
	h.Key = r.bits(2) == 0
	if h.Key { // neither show_existing_frame nor a non-key frame_type
		r.skip(2)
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
