package bitstream

import "time"

// H.264 NAL unit types.
const (
	H264Slice     = 1
	H264IDR       = 5
	H264SEI       = 6
	H264SPSType   = 7
	H264PPSType   = 8
	H264Delimiter = 9
	H264Filler    = 12
)

// maxMacroblocks is the largest picture of any H.264 level.
const maxMacroblocks = 139264

// H264SPS is the part of a sequence parameter set that slice headers depend on.
type H264SPS struct {
	ID       int
	Interval time.Duration // between frames; 0 if not stated
	// Structured means that each picture's timing message says how its fields are shown.
	Structured bool

	usability          usability
	delayBits          int // in a timing message, before the picture's structure
	chroma             bool
	frameNumBits, refs int
	orderType          int
	orderBits          int
	orderDeltaZero     bool
	macroblocks        int // in a frame
	framesOnly, mbaff  bool
}

// ParseH264SPS returns nil for a set that is malformed or codes its colour planes apart.
func ParseH264SPS(nal []byte) *H264SPS {
	r := nalReader(nal)
	r.skip(8)
	profile := r.bits(8)
	r.skip(16)
	s := &H264SPS{ID: r.ue(31), chroma: true}
	switch profile {
	case 66, 77, 88:
	case 44, 100, 110, 122, 244:
		format, lists := r.ue(3), 8
		if format == 3 {
			lists = 12
			if r.flag() {
				return nil
			}
		}
		s.chroma = format != 0
		r.skipCodes(2) // bit depths
		r.skip(1)
		if r.flag() {
			skipH264ScalingLists(r, lists)
		}
	default:
		return nil
	}
	s.frameNumBits = r.ue(12) + 4
	s.orderType = r.ue(2)
	switch s.orderType {
	case 0:
		s.orderBits = r.ue(12) + 4
	case 1:
		s.orderDeltaZero = r.flag()
		r.skipCodes(2)
		r.skipCodes(r.ue(255))
	}
	s.refs = r.ue(16)
	r.skip(1)
	s.macroblocks = (r.ue(1054) + 1) * (r.ue(1054) + 1)
	s.framesOnly = r.flag()
	if !s.framesOnly {
		s.macroblocks *= 2
		s.mbaff = r.flag()
	}
	r.skip(1)
	if r.flag() { // cropping
		r.skipCodes(4)
	}
	if r.bad || s.macroblocks > maxMacroblocks {
		return nil
	}
	s.usability.from = r.pos
	if r.flag() {
		skipPictureFormat(r)
		if r.flag() {
			s.Interval = 2 * readTick(r)
			r.skip(1)
		}
		buffering := r.pos
		s.readBuffering(r)
		if !r.bad {
			s.usability.buffering, s.usability.rest = buffering, r.pos-1
		}
	}
	return s
}

// readBuffering reads the two buffer models, as far as the syntax of timing messages depends on them.
func (s *H264SPS) readBuffering(r *reader) {
	for range 2 {
		if !r.flag() {
			continue
		}
		schedules := r.ue(31) + 1
		r.skip(8)
		for range schedules {
			r.skipCodes(2)
			r.skip(1)
		}
		r.skip(5)
		s.delayBits = r.bits(5) + r.bits(5) + 2
		r.skip(5)
	}
	if s.delayBits > 0 {
		r.skip(1)
	}
	s.Structured = r.flag()
}

func skipH264ScalingLists(r *reader, lists int) {
	for i := range lists {
		if !r.flag() {
			continue
		}
		size := 16
		if i >= 6 {
			size = 64
		}
		for j, scale := 0, 8; j < size && scale != 0; j++ {
			scale = (scale + r.se(128)) & 255
		}
	}
}

// skipPictureFormat skips the start of the video usability information, which HEVC shares.
func skipPictureFormat(r *reader) {
	if r.flag() && r.bits(8) == 255 { // aspect ratio
		r.skip(32)
	}
	r.skipIf(1)   // overscan
	if r.flag() { // signal type
		r.skip(4)
		r.skipIf(24)
	}
	if r.flag() { // chroma position
		r.skipCodes(2)
	}
}

func readTick(r *reader) time.Duration {
	units, scale := r.wide(32), r.wide(32)
	if r.bad || scale == 0 || units > scale*60 {
		return 0
	}
	return time.Duration(units * int64(time.Second) / scale)
}

// H264PPS is the part of a picture parameter set that slice headers depend on.
type H264PPS struct {
	ID, SPS int

	cabac, bottomOrder     bool
	refs                   [2]int
	weightedP, weightedB   bool
	qp                     int
	deblocking, redundancy bool
}

// ParseH264PPS returns nil for a set that is malformed or uses slice groups.
func ParseH264PPS(nal []byte) *H264PPS {
	r := nalReader(nal)
	r.skip(8)
	p := &H264PPS{ID: r.ue(255), SPS: r.ue(31), cabac: r.flag(), bottomOrder: r.flag()}
	r.ue(0) // num_slice_groups_minus1
	p.refs = [2]int{r.ue(31) + 1, r.ue(31) + 1}
	p.weightedP = r.flag()
	p.weightedB = r.bits(2) == 1
	p.qp = 26 + r.se(62)
	r.skipCodes(2)
	p.deblocking = r.flag()
	r.skip(1)
	p.redundancy = r.flag()
	if r.bad {
		return nil
	}
	return p
}

// H264SetID returns the id of an SPS or PPS, even of one that cannot be used.
func H264SetID(nal []byte) (id int, ok bool) {
	r := nalReader(nal)
	if r.bits(8)&31 == H264SPSType {
		r.skip(24)
		return r.ue(31), !r.bad
	}
	return r.ue(255), !r.bad
}

// H264Recovery finds a recovery point in an SEI unit, and returns how many frames recovery takes.
func H264Recovery(nal []byte) (frames int, found bool) {
	r := nalReader(nal)
	r.skip(8)
	number := func() (v int) {
		for c := 255; c == 255; v += c {
			c = r.bits(8)
		}
		return v
	}
	for {
		kind, size := number(), number()
		if kind == 6 && !r.bad {
			return r.ue(1 << 16), true
		}
		if r.bad || size > len(nal)-r.used {
			return 0, false
		}
		r.skip(8 * size)
	}
}
