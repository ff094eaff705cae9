package bitstream

import "slices"

// HEVCHeader is the start of the header of a picture's first slice, up to its reference picture sets.
// The rest says only how that slice is coded, so a stand-in writes its own.
type HEVCHeader struct {
	Type SliceType
	// Size is the number of the NAL unit's bytes that were read; 0 if there is no picture to copy.
	Size int

	sps  *HEVCSPS
	pps  *HEVCPPS
	refs int
	// typeAt and typeEnd bound the slice type, and bits all that was read.
	typeAt, typeEnd, bits int
}

// ParseHEVCHeader reads the first slice of a picture that is not a random access point. sets returns
// the parameter sets for a PPS id, or nils.
func ParseHEVCHeader(nal []byte, sets func(id int) (*HEVCSPS, *HEVCPPS)) (h HEVCHeader, ok bool) {
	r := nalReader(nal)
	kind := r.bits(7)
	r.skip(9)
	first := r.flag()
	s, p := sets(r.ue(63))
	if r.bad || kind > HEVCLastLeading || !first || s == nil || p == nil {
		return h, false
	}
	r.skip(p.extraBits)
	h = HEVCHeader{sps: s, pps: p, typeAt: r.pos}
	h.Type = [...]SliceType{SliceB, SliceP, SliceI}[r.ue(2)]
	h.typeEnd = r.pos
	if p.outputFlag {
		r.skip(1)
	}
	r.skip(s.orderBits)
	var set []reference
	if !r.flag() {
		set = readReferences(r, s.shortTerm, true)
	} else if i := r.bits(ceilLog2(len(s.shortTerm))); i < len(s.shortTerm) {
		set = s.shortTerm[i]
	} else {
		return h, false
	}
	for _, ref := range set {
		if ref.used {
			h.refs++
		}
	}
	if s.longTerm {
		h.refs += countLongTerm(r, s)
	}
	if h.refs > 0 {
		h.Size, h.bits = r.used, r.pos
	}
	return h, !r.bad
}

func countLongTerm(r *reader, s *HEVCSPS) (used int) {
	listed := 0
	if len(s.longTermUsed) > 0 {
		listed = r.ue(len(s.longTermUsed))
	}
	for i := range listed + r.ue(32) {
		if i >= listed {
			r.skip(s.orderBits)
			used += r.bit()
		} else if j := r.bits(ceilLog2(len(s.longTermUsed))); j >= len(s.longTermUsed) {
			r.bad = true
		} else if s.longTermUsed[j] {
			used++
		}
		if r.flag() {
			r.golomb()
		}
	}
	return used
}

// skipQP is the quantiser of every skipped picture. It fixes the coder's initial state.
const skipQP = 26

// Skip returns a NAL unit that has the parsed picture's order and references, and one slice whose
// blocks all copy the nearest of them. body must come from HEVCSkipBody for the same parameter sets.
func (h HEVCHeader) Skip(nal []byte, body HEVCBody) []byte {
	s, p, lists := h.sps, h.pps, 1
	weighted := p.weightedP
	if h.Type == SliceB {
		lists, weighted = 2, p.weightedB
	}
	var w writer
	r := nalReader(nal)
	w.copyBits(r, h.typeAt)
	r.golomb()
	w.ue(2 - lists) // B stays B, and all else becomes P
	w.copyBits(r, h.bits-h.typeEnd)
	w.zeroIf(s.temporalMVP, 1) // else the first block would inherit motion and hand it to all others
	w.zeroIf(s.sao, 1)
	w.zeroIf(s.sao && s.chroma, 1)
	w.bit(1) // one reference in each list
	for range lists {
		w.ue(0)
	}
	w.zeroIf(p.listModification && h.refs > 1, lists)
	w.zeroIf(h.Type == SliceB, 1) // mvd_l1_zero_flag
	w.zeroIf(p.cabacInit, 1)
	if weighted {
		w.ue(0)
		if s.chroma {
			w.se(0)
			w.bits(0, lists)
		}
		w.bits(0, lists)
	}
	w.ue(4) // one merge candidate, so no block names one
	w.se(skipQP - p.qp)
	if p.chromaOffsets {
		w.se(0)
		w.se(0)
	}
	w.zeroIf(p.chromaOffsetList, 1)
	w.zeroIf(p.deblockingOverride, 1)
	w.zeroIf(p.filterAcross && !p.deblockingOff, 1)
	if p.tiles || p.wavefronts {
		w.ue(len(body.entries))
	}
	if len(body.entries) > 0 {
		width := max(ceilLog2(slices.Max(body.entries)), 1)
		w.ue(width - 1)
		for _, n := range body.entries {
			w.bits(n-1, width)
		}
	}
	if p.headerExtensions {
		w.ue(0)
	}
	w.bit(1)
	return append(escape(nil, w.data), body.data...)
}

// HEVCBody is the slice data of a picture whose blocks are all skipped.
type HEVCBody struct {
	data    []byte
	entries []int // lengths of all substreams but the last
}

// Len is a lower bound on the length of a NAL unit with this body.
func (b HEVCBody) Len() int { return len(b.data) }

// Blocks is the number of coding tree blocks in a picture, which is what HEVCSkipBody costs.
func (s *HEVCSPS) Blocks() int { return s.trees(s.width) * s.trees(s.height) }

func (s *HEVCSPS) trees(samples int) int { return (samples + 1<<s.treeLog - 1) >> s.treeLog }

// tileEdges returns the tile boundaries along one axis in coding tree blocks, or nil if a tile is empty.
func (p *HEVCPPS) tileEdges(axis, total int) []int {
	edges, n := []int{0}, p.tileCount[axis]
	for i := range n {
		edge := (i + 1) * total / n
		if i < len(p.tileSizes[axis]) {
			edge = edges[i] + p.tileSizes[axis][i]
		}
		if edge <= edges[i] {
			return nil
		}
		edges = append(edges, edge)
	}
	return edges
}

// hevcModels are the only contexts that a skipped picture uses. P and B slices start them alike.
type hevcModels struct {
	split, bypass model
	skip          [3]model // by the number of neighbours to the left and above
}

func newHEVCModels() hevcModels {
	m := func(v int) model { return newModel(v>>4*5-45, v&15<<3-16, skipQP) }
	return hevcModels{m(107), m(154), [3]model{m(197), m(185), m(201)}}
}

type hevcSkipper struct {
	sps       *HEVCSPS
	pps       *HEVCPPS
	body      HEVCBody
	coder     *cabac
	models    hevcModels
	left, top int // of the tile, in samples
}

// HEVCSkipBody codes a picture of skipped blocks. It fails if the tiles do not fit the picture.
func HEVCSkipBody(s *HEVCSPS, p *HEVCPPS) (HEVCBody, bool) {
	columns, rows := p.tileEdges(0, s.trees(s.width)), p.tileEdges(1, s.trees(s.height))
	if columns == nil || rows == nil {
		return HEVCBody{}, false
	}
	k := hevcSkipper{sps: s, pps: p}
	for y := range rows[1:] {
		for x := range columns[1:] {
			k.tile(columns[x], columns[x+1], rows[y], rows[y+1])
		}
	}
	k.flush()
	k.body.entries = k.body.entries[:len(k.body.entries)-1]
	return k.body, true
}

func (k *hevcSkipper) tile(x0, x1, y0, y1 int) {
	log := k.sps.treeLog
	k.left = x0 << log
	k.top = y0 << log
	rowStart := newHEVCModels()
	for y := y0; y < y1; y++ {
		for x := x0; x < x1; x++ {
			if k.coder != nil {
				k.coder.proceed()
			}
			if x == x0 && (y == y0 || k.pps.wavefronts) {
				k.flush()
				k.coder = newCABAC(&writer{})
				k.models = rowStart
			}
			k.block(x<<log, y<<log, log)
			if x == x0+1 { // a wavefront starts from the state after the second block of the row above
				rowStart = k.models
			}
		}
	}
}

func (k *hevcSkipper) flush() {
	if k.coder == nil {
		return
	}
	k.coder.finish()
	before := len(k.body.data)
	k.body.data = escape(k.body.data, k.coder.out.data)
	k.body.entries = append(k.body.entries, len(k.body.data)-before)
}

func (k *hevcSkipper) block(x, y, log int) {
	s, size := k.sps, 1<<log
	if x >= s.width || y >= s.height {
		return
	}
	if x+size > s.width || y+size > s.height { // the picture's edge forces a split
		for i := range 4 {
			k.block(x+i%2*size/2, y+i/2*size/2, log-1)
		}
		return
	}
	if log > s.minLog {
		// No neighbour to the left or above is split deeper, so the context is always the first.
		k.coder.decide(&k.models.split, false)
	}
	if k.pps.bypass {
		k.coder.decide(&k.models.bypass, false)
	}
	k.coder.decide(&k.models.skip[min(x-k.left, 1)+min(y-k.top, 1)], true)
}
