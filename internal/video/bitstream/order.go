package bitstream

// Order is the low bits of a picture's place in the order of showing.
type Order struct {
	Low, Bits int
	// Anchors means that the next picture's place is counted from this one's.
	Anchors bool
}

// After returns the whole place, given that of the last picture that anchors.
func (o Order) After(anchor int) int {
	period := 1 << o.Bits
	step := (o.Low - anchor) & (period - 1)
	if step > period/2 {
		step -= period
	}
	return anchor + step
}

// ParseH264Order reads a slice's header as far as its order. It fails for the two kinds of stream whose slices do not
// state one; as a rule, those are shown in the order that they are decoded.
func ParseH264Order(nal []byte, sets func(id int) (*H264SPS, *H264PPS)) (o Order, s *H264SPS, ok bool) {
	r := nalReader(nal)
	r.skip(1)
	o.Anchors = r.bits(2) != 0
	idr := r.bits(5) == H264IDR
	r.skipCodes(2)
	s, _ = sets(r.ue(255))
	if s == nil {
		return o, nil, false
	}
	r.skip(s.frameNumBits)
	if !s.framesOnly {
		r.skipIf(1)
	}
	if idr {
		r.golomb()
	}
	o.Bits = s.orderBits
	o.Low = r.bits(o.Bits)
	return o, s, !r.bad && s.orderType == 0
}

// ParseHEVCOrder reads the header of a picture's first slice as far as its order.
func ParseHEVCOrder(nal []byte, sets func(id int) (*HEVCSPS, *HEVCPPS)) (o Order, s *HEVCSPS, ok bool) {
	r := nalReader(nal)
	kind := r.bits(7)
	r.skip(6)
	lowestLayer := r.bits(3) == 1
	first := r.flag()
	if kind >= HEVCFirstIRAP {
		r.skip(1)
	}
	s, p := sets(r.ue(63))
	if s == nil || p == nil || !first {
		return o, nil, false
	}
	r.skip(p.extraBits)
	r.golomb()
	if p.outputFlag {
		r.skip(1)
	}
	o.Bits = s.orderBits
	o.Anchors = kind >= HEVCFirstIRAP || lowestLayer && kind < HEVCFirstLeading && kind%2 == 1
	if kind != HEVCIDR && kind != HEVCIDRAlone {
		o.Low = r.bits(o.Bits)
	}
	return o, s, !r.bad
}
