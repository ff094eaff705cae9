package redraw

// Weights of the error models. They were chosen by trial on the clips of docs/benchmarks.md, where halving or
// doubling any one of the first four moved the mean result by about a tenth of a decibel or less.
const (
	textureWeight = 0.2   // how much mismatch a patch's texture excuses
	energyWeight  = 0.15  // and how much the detail that its sketch lacks
	noiseFloor    = 0.5   // the mismatch that means nothing
	driftPerFrame = 0.002 // the odds that a moving block's detail has slipped, for each frame of distance

	// A candidate's error is taken to be a share of its distance from the sketch, and a multiple of whatever part
	// of that the sketch's own noise cannot explain.
	distanceWeight, noiseAllowed, excessWeight = 0.3, 1.5, 4
	// The decoder's pictures keep true detail even where they are off, so they are doubted less than interpolated ones.
	decodedRisk, interpolatedRisk = 0.06, 1
)

// estimate says how a frame is drawn: as its enlarged sketch, plus the detail that the sketch lacks at the anchors, moved
// as the sketch moves.
type estimate struct {
	guide   plane // the sketch at a quarter of the size
	doubt   plane // the likely squared error of each block
	anchors []*anchor
	moves   []warp // of their detail
	// candidate, if it has data, is a sharper picture that is mixed in.
	candidate packedPicture
	mix       warp
}

// refine takes a band of the enlarged sketch to the estimate.
func (e *estimate) refine(b band) {
	for k, a := range e.anchors {
		e.moves[k].add(b, &a.detail[b.index])
	}
	if candidate := &e.candidate[b.index]; candidate.data != nil {
		candidate.read(b.other, b.top)
		for i, v := range b.pix {
			b.other.pix[i] -= v
		}
		e.mix.add(b, band{plane: b.other, top: b.top})
	}
}

func (p *Painter) fromSketch(f Frame) *estimate {
	guide := p.enlarge(f.Sketch)
	levels := newPyramid(guide)
	w, h := ceilDiv(guide.w, cell), ceilDiv(guide.h, cell)

	var anchors []*anchor
	for _, a := range []*anchor{p.before, p.after} {
		if a != nil && a.guide != nil {
			anchors = append(anchors, a)
		}
	}
	odds := make([]plane, len(anchors))
	together(len(anchors), func(k int) {
		a := anchors[k]
		a.motion = findMotion(levels, a.guide, 0, a.motion)
		odds[k] = a.odds(max(f.Index-a.Index, a.Index-f.Index))
	})
	doubt := newPlane(w, h)
	for i := range doubt.pix {
		total, energy := float32(1), float32(0)
		for k, a := range anchors {
			total += odds[k].pix[i]
			energy = max(energy, a.energy.pix[i])
		}
		for k := range anchors {
			// A share too small to see is not worth moving the block for.
			odds[k].pix[i] /= total
			if odds[k].pix[i] < 0.05 {
				odds[k].pix[i] = 0
			}
		}
		doubt.pix[i] = 1 + energy*(0.2+0.8/total)
	}
	e := &estimate{guide: guide, doubt: doubt.smooth(), anchors: anchors}
	for k, a := range anchors {
		e.moves = append(e.moves, warp{p.format, block, block / 2, a.motion, block / cell, odds[k]})
	}
	return e
}

// odds says for each block how much likelier the anchor's detail is to fit than not: the more the two sketches
// agree, the likelier, and the further away in time and space, the less.
func (a *anchor) odds(distance int) plane {
	m := a.motion
	odds := newPlane(m.mismatch.w, m.mismatch.h)
	energy := a.energy.smooth()
	for i, v := range m.vectors {
		against := (m.mismatch.pix[i] + noiseFloor) / (textureWeight*m.texture.pix[i] + energyWeight*energy.pix[i] + noiseFloor)
		if v != (vector{}) {
			against += driftPerFrame * float32(distance)
		}
		odds.pix[i] = 1 / (1 + against)
	}
	odds = odds.smooth()
	for i, fit := range odds.pix {
		odds.pix[i] = fit / (1.001 - fit)
	}
	return odds
}

// consider moves the estimate towards a sharper candidate, wherever that is as near to the sketch as the truth is.
func (e *estimate) consider(p *Painter, candidate []byte, risk float32) {
	e.candidate = p.format.planes(candidate)
	weight := difference(p.bands.reduced(4, e.candidate.load), e.guide, cell).smooth()
	for i, off := range weight.pix {
		var noise float32
		for _, a := range e.anchors {
			noise = max(noise, a.noise.pix[i])
		}
		wrong := risk * (excessWeight*max(off-noiseAllowed*noise, 0) + distanceWeight*off)
		weight.pix[i] = e.doubt.pix[i] / (e.doubt.pix[i] + wrong)
	}
	e.mix = warp{format: p.format, side: block, overlap: block / 4, weight: weight}
}
