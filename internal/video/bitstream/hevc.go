package bitstream

import (
	"slices"
	"time"
)

// HEVC NAL unit types.
const (
	HEVCFirstLeading = 6
	HEVCLastLeading  = 9
	HEVCFirstIRAP    = 16
	HEVCBLAAlone     = 18 // BLA_N_LP
	HEVCIDR          = 19 // IDR_W_RADL
	HEVCIDRAlone     = 20 // IDR_N_LP
	HEVCCRA          = 21
	HEVCVPSType      = 32
	HEVCSPSType      = 33
	HEVCPPSType      = 34
	HEVCDelimiter    = 35
	HEVCFiller       = 38
	HEVCPrefixSEI    = 39
	HEVCSuffixSEI    = 40
)

// maxHEVCSide is the longest side of a picture at any level.
const maxHEVCSide = 16888

// HEVCSPS is the part of a sequence parameter set that a skipped picture depends on.
type HEVCSPS struct {
	ID       int
	TopLayer int           // the highest temporal id
	Interval time.Duration // between frames; 0 if not stated
	// Fields means that each picture is a field, and Structured that its timing message says how it is shown.
	Fields, Structured bool

	usability        usability
	delays           [2]int // pictures that a decoder holds, less one, and that it may have to reorder
	delaysAt         int
	chroma           bool
	width, height    int
	orderBits        int
	minLog, treeLog  int // sizes of the smallest coding block and of a coding tree block
	sao, temporalMVP bool
	shortTerm        [][]reference
	longTerm         bool
	longTermUsed     []bool
}

// reference is a picture that is kept, by its distance in output order.
type reference struct {
	delta int
	used  bool
}

// ParseHEVCSPS returns nil for a set that is malformed or of an unsupported profile. id is -1 if it
// could not be read.
func ParseHEVCSPS(nal []byte) (s *HEVCSPS, id int) {
	r := nalReader(nal)
	r.skip(20)
	s = &HEVCSPS{TopLayer: r.bits(3)}
	r.skip(1)
	profile := readHEVCProfile(r, s.TopLayer)
	s.ID = r.ue(15)
	if r.bad {
		return nil, -1
	}
	format := r.ue(3)
	if profile > 4 || format == 3 && r.flag() { // screen content tools and separate planes change the syntax
		return nil, s.ID
	}
	s.chroma = format != 0
	s.width = r.ue(maxHEVCSide)
	s.height = r.ue(maxHEVCSide)
	if r.flag() { // cropping
		r.skipCodes(4)
	}
	r.skipCodes(2) // bit depths
	s.orderBits = r.ue(12) + 4
	s.delaysAt = r.pos
	if r.flag() {
		r.skipCodes(3 * s.TopLayer)
	}
	s.delays = [2]int{int(min(r.golomb(), 15)), int(min(r.golomb(), 15))}
	r.golomb()
	s.minLog = r.ue(3) + 3
	s.treeLog = s.minLog + r.ue(3)
	r.skipCodes(4) // transform sizes
	if scaling := r.flag(); scaling && r.flag() {
		skipHEVCScalingLists(r)
	}
	r.skip(1)
	s.sao = r.flag()
	if r.flag() { // PCM
		r.skip(8)
		r.skipCodes(2)
		r.skip(1)
	}
	for range r.ue(64) {
		s.shortTerm = append(s.shortTerm, readReferences(r, s.shortTerm, false))
	}
	s.longTerm = r.flag()
	if s.longTerm {
		for range r.ue(32) {
			r.skip(s.orderBits)
			s.longTermUsed = append(s.longTermUsed, r.flag())
		}
	}
	s.temporalMVP = r.flag()
	r.skip(1)
	if r.bad || s.treeLog < 4 || s.treeLog > 6 || s.width == 0 || s.height == 0 ||
		(s.width|s.height)&(1<<s.minLog-1) != 0 || s.width*s.height > maxMacroblocks*256 {
		return nil, s.ID
	}
	s.usability.from = r.pos
	if r.flag() {
		skipPictureFormat(r)
		r.skip(1)
		s.Fields = r.flag()
		s.Structured = r.flag()
		if r.flag() { // display window
			r.skipCodes(4)
		}
		timed := r.flag()
		if timed {
			s.Interval = readTick(r)
			if r.flag() {
				r.golomb()
			}
		}
		if !r.bad {
			s.usability.buffering, s.usability.timed = r.pos, timed
		}
	}
	return s, s.ID
}

func readHEVCProfile(r *reader, subLayers int) int {
	r.skip(3)
	profile := r.bits(5)
	r.skip(88)
	rest := 0
	for range subLayers {
		rest += 88*r.bit() + 8*r.bit()
	}
	if subLayers > 0 {
		r.skip(2 * (8 - subLayers))
	}
	r.skip(rest)
	return profile
}

func skipHEVCScalingLists(r *reader) {
	for size, lists := range [...]int{6, 6, 6, 2} {
		for range lists {
			if r.flag() {
				r.skipCodes([...]int{16, 64, 65, 65}[size])
			} else {
				r.golomb()
			}
		}
	}
}

// readReferences reads a short-term reference picture set (clause 7.3.7), which may be coded as a
// shifted copy of an earlier one.
func readReferences(r *reader, earlier [][]reference, inSlice bool) (set []reference) {
	if len(earlier) == 0 || !r.flag() {
		for i, n := range [...]int{r.ue(16), r.ue(16)} {
			for delta := 0; n > 0; n-- {
				delta += (2*i - 1) * (r.ue(1<<15) + 1)
				set = append(set, reference{delta, r.flag()})
			}
		}
		return set
	}
	from := len(earlier) - 1
	if inSlice {
		from -= r.ue(from)
	}
	shift := (1 - 2*r.bit()) * (r.ue(1<<15) + 1)
	for _, ref := range append(slices.Clone(earlier[from]), reference{}) {
		used := r.flag()
		if (used || r.flag()) && ref.delta+shift != 0 {
			set = append(set, reference{ref.delta + shift, used})
		}
	}
	// A set lists the past from near to far, then the future likewise.
	rank := func(ref reference) int {
		if ref.delta < 0 {
			return -ref.delta
		}
		return 1<<24 + ref.delta
	}
	slices.SortFunc(set, func(a, b reference) int { return rank(a) - rank(b) })
	return set
}

// HEVCPPS is the part of a picture parameter set that a skipped picture depends on.
type HEVCPPS struct {
	ID, SPS int

	extraBits                          int
	outputFlag, cabacInit              bool
	qp                                 int
	chromaOffsets, chromaOffsetList    bool
	weightedP, weightedB, bypass       bool
	tiles, wavefronts                  bool
	tileCount                          [2]int   // columns, rows
	tileSizes                          [2][]int // all but the last; nil if they are uniform
	filterAcross                       bool
	deblockingOverride, deblockingOff  bool
	listModification, headerExtensions bool
}

// ParseHEVCPPS returns nil for a set that is malformed or has unsupported extensions. id is -1 if it
// could not be read.
func ParseHEVCPPS(nal []byte) (p *HEVCPPS, id int) {
	r := nalReader(nal)
	r.skip(16)
	p = (&HEVCPPS{ID: r.ue(63), tileCount: [2]int{1, 1}})
	if r.bad {
		return nil, -1
	}
	p.SPS = r.ue(15)
	r.skip(1)
	p.outputFlag = r.flag()
	p.extraBits = r.bits(3)
	r.skip(1)
	p.cabacInit = r.flag()
	r.skipCodes(2)
	p.qp = 26 + r.se(74)
	r.skip(1)
	transformSkip := r.flag()
	if r.flag() {
		r.golomb()
	}
	r.skipCodes(2)
	p.chromaOffsets = r.flag()
	p.weightedP = r.flag()
	p.weightedB = r.flag()
	p.bypass = r.flag()
	p.tiles = r.flag()
	p.wavefronts = r.flag()
	if p.tiles {
		p.tileCount = [2]int{r.ue(19) + 1, r.ue(21) + 1}
		if !r.flag() {
			for axis, n := range p.tileCount {
				for range n - 1 {
					p.tileSizes[axis] = append(p.tileSizes[axis], r.ue(maxHEVCSide)+1)
				}
			}
		}
		r.skip(1)
	}
	p.filterAcross = r.flag()
	if r.flag() {
		p.deblockingOverride = r.flag()
		p.deblockingOff = r.flag()
		if !p.deblockingOff {
			r.skipCodes(2)
		}
	}
	if r.flag() {
		skipHEVCScalingLists(r)
	}
	p.listModification = r.flag()
	r.golomb()
	p.headerExtensions = r.flag()
	if r.flag() {
		ranges := r.flag()
		if r.bits(7) != 0 {
			return nil, p.ID
		}
		if ranges {
			if transformSkip {
				r.golomb()
			}
			r.skip(1)
			p.chromaOffsetList = r.flag()
		}
	}
	if r.bad {
		return nil, p.ID
	}
	return p, p.ID
}
