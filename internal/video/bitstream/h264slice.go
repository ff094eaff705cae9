package bitstream

// SliceType says what a slice or picture is predicted from.
type SliceType uint8

// The values are H.264's. Its two switching types are neither inter nor intra here.
const (
	SliceP SliceType = iota
	SliceB
	SliceI
)

// H264Header is a parsed slice header.
type H264Header struct {
	Type      SliceType
	Reference bool
	Field     bool
	// Forgets means that the stream keeps one reference frame, so an intra picture is an entry point.
	Forgets bool
	// First is the address of the slice's first macroblock, and Picture the number in its picture.
	First, Picture int
	// Size is the number of the NAL unit's bytes that hold the header; 0 if it has no stand-in.
	Size int

	bits         int
	intra        h264Intra
	cabac, mbaff bool
	skipModel    model
}

// h264Intra is what it takes to turn an intra slice's header into that of a P slice.
type h264Intra struct {
	listsAt, tableAt int // bit positions of the fields that it lacks
	weighted, chroma bool
}

// skipModels initialises mb_skip_flag for a macroblock with no coded neighbour (contexts 11 and 24),
// by slice type and cabac_init_idc.
var skipModels = [2][3][2]int{{{23, 33}, {22, 25}, {29, 16}}, {{18, 64}, {26, 34}, {20, 40}}}

// ParseH264Header reads the header at the start of a slice's NAL unit. sets returns the parameter
// sets for a PPS id, or nils.
func ParseH264Header(nal []byte, sets func(id int) (*H264SPS, *H264PPS)) (h H264Header, ok bool) {
	r := nalReader(nal)
	r.skip(1)
	h.Reference = r.bits(2) != 0
	idr := r.bits(5) == H264IDR
	h.First = r.ue(maxMacroblocks)
	h.Type = SliceType(r.ue(9) % 5)
	s, p := sets(r.ue(255))
	if r.bad || s == nil || p == nil {
		return h, false
	}
	r.skip(s.frameNumBits)
	h.Picture = s.macroblocks
	h.Field = !s.framesOnly && r.flag()
	if h.Field {
		r.skip(1)
		h.Picture /= 2
	} else if h.mbaff = s.mbaff; h.mbaff {
		h.First *= 2
	}
	if h.First >= h.Picture {
		return h, false
	}
	h.Forgets = s.refs <= 1
	if idr || h.Type > SliceI || h.Type == SliceI && (h.Forgets || h.Field) {
		return h, !r.bad
	}
	skipH264Order(r, s, p, h.Field)
	if p.redundancy {
		r.ue(0) // a redundant slice covers an unknown part of the picture
	}
	kind := h.Type
	if kind == SliceI {
		kind, h.intra = SliceP, h264Intra{listsAt: r.pos, weighted: p.weightedP, chroma: s.chroma}
	} else {
		skipH264Prediction(r, s, p, kind)
	}
	if h.Reference && r.flag() {
		for op := r.ue(6); op != 0; op = r.ue(6) {
			r.skipCodes([...]int{0, 1, 1, 2, 1, 0, 1}[op])
		}
	}
	table := 0
	h.cabac, h.intra.tableAt = p.cabac, r.pos
	if h.cabac && h.Type != SliceI {
		table = r.ue(2)
	}
	init := skipModels[kind][table]
	h.skipModel = newModel(init[0], init[1], p.qp+r.se(87))
	if p.deblocking && r.ue(2) != 1 {
		r.se(6)
		r.se(6)
	}
	h.bits = r.pos
	for h.cabac && r.pos%8 != 0 {
		if !r.flag() {
			return h, false
		}
	}
	h.Size = r.used
	return h, !r.bad
}

func skipH264Order(r *reader, s *H264SPS, p *H264PPS, field bool) {
	switch {
	case s.orderType == 0:
		r.skip(s.orderBits)
	case s.orderType == 1 && !s.orderDeltaZero:
		r.golomb()
	default:
		return
	}
	if p.bottomOrder && !field {
		r.golomb()
	}
}

// skipH264Prediction skips the reference lists and their weights.
func skipH264Prediction(r *reader, s *H264SPS, p *H264PPS, t SliceType) {
	counts := p.refs
	refs, weighted := counts[:1], p.weightedP
	if t == SliceB {
		r.skip(1) // direct_spatial_mv_pred_flag
		refs = counts[:]
		weighted = p.weightedB
	}
	if r.flag() {
		for i := range refs {
			refs[i] = r.ue(31) + 1
		}
	}
	for range refs {
		if r.flag() {
			for !r.bad && r.ue(3) != 3 {
				r.golomb()
			}
		}
	}
	if !weighted {
		return
	}
	r.ue(7)
	if s.chroma {
		r.ue(7)
	}
	for _, n := range refs {
		for range n {
			if r.flag() {
				r.skipCodes(2)
			}
			if s.chroma && r.flag() {
				r.skipCodes(4)
			}
		}
	}
}

// SkipSize bounds the length of what Skip returns.
func (h H264Header) SkipSize(macroblocks int) int {
	size := h.Size
	if h.Type == SliceI {
		size += 2 + size/2 // the new fields shift the rest, which may then need escaping
	}
	if h.cabac {
		// A settled coder spends a zero bit on 27 macroblocks, and escaping adds half.
		return size + 9 + macroblocks/140
	}
	return size + 3 + ceilLog2(macroblocks+2)/3
}

// Skip returns a NAL unit with the header that was parsed from nal, and that many skipped macroblocks.
func (h H264Header) Skip(nal []byte, macroblocks int) []byte {
	var w writer
	r := nalReader(nal)
	if h.Type == SliceI {
		h.makeInter(&w, r)
	}
	w.copyBits(r, h.bits-r.pos)
	if !h.cabac {
		w.ue(macroblocks)
		w.bit(1)
		return escape(nil, w.data)
	}
	w.align(1)
	c, m := newCABAC(&w), h.skipModel
	for i := range macroblocks {
		if i > 0 && (!h.mbaff || i%2 == 0) { // a macroblock pair has one end-of-slice flag
			c.proceed()
		}
		c.decide(&m, true)
	}
	c.finish()
	return escape(nil, w.data)
}

// makeInter copies an intra slice's header up to its quantiser, as that of a P slice with one reference.
func (h H264Header) makeInter(w *writer, r *reader) {
	w.copyBits(r, 8)
	w.ue(r.ue(maxMacroblocks))
	r.golomb()
	w.ue(int(SliceP))
	w.copyBits(r, h.intra.listsAt-r.pos)
	w.bits(0b110, 3) // the number of references is given, and is one; their order stays
	if h.intra.weighted {
		w.ue(0)
		if h.intra.chroma {
			w.ue(0)
			w.bit(0)
		}
		w.bit(0)
	}
	w.copyBits(r, h.intra.tableAt-r.pos)
	if h.cabac {
		w.ue(0)
	}
}
