package redraw

import "sync"

// block is the side in luma samples of a motion cell at a quarter of the size, where sketches are compared.
const block = 4 * cell

// shortGap is the greatest distance between two anchors at which interpolating can beat a sketch.
const shortGap = 8

// Sketch is a small, rough copy of one picture. The zero value is none.
type Sketch struct {
	Format Format
	Data   []byte
}

// Anchor is a trusted picture beside a gap.
type Anchor struct {
	Index  int // its place among the video's frames
	Data   []byte
	Sketch Sketch
}

// Frame is what is known of a picture in a gap.
type Frame struct {
	Index   int
	Sketch  Sketch
	Decoded []byte // what a decoder made of it without all of its data or references; nil if nothing
}

// Painter draws the frames of one gap after another. Its memory is a fixed number of pictures.
type Painter struct {
	format        Format
	before, after *anchor
	between       *tween
	out, other    picture // other is made when it is first needed

	sketchFormat Format
	small        picture
	enlargers    [3]*enlarger
}

// NewPainter returns a Painter of pictures in the given format.
func NewPainter(f Format) *Painter {
	return &Painter{format: f, out: f.blank()}
}

// Begin starts a gap. after is nil if no trusted picture is in reach. The anchors' data must not change meanwhile.
func (p *Painter) Begin(before Anchor, after *Anchor) {
	known := p.before
	if known == nil || known.Index != before.Index {
		known = p.after
	}
	if known == nil || known.Index != before.Index {
		known = p.newAnchor(before)
	}
	p.before, p.after, p.between = known, nil, nil
	if after != nil {
		p.after = p.newAnchor(*after)
	}
}

// Draw writes the best estimate of f to dst. Frames come out best when drawn in order.
func (p *Painter) Draw(dst []byte, f Frame) {
	if f.Sketch.Data == nil || p.before.stale || p.after != nil && p.after.stale {
		if f.Decoded != nil {
			copy(dst, f.Decoded)
			return
		}
		p.interpolate(p.out, f.Index)
		p.format.pack(dst, p.out)
		return
	}
	guide, doubt := p.fromSketch(f)
	switch {
	case f.Decoded != nil:
		p.keepWhatAgrees(p.format.unpack(p.spare(), f.Decoded), guide, doubt, decodedRisk)
	case p.after != nil && p.after.Index-p.before.Index <= shortGap:
		p.interpolate(p.spare(), f.Index)
		if !p.between.cut {
			p.keepWhatAgrees(p.other, guide, doubt, interpolatedRisk)
		}
	}
	p.format.pack(dst, p.out)
}

func (p *Painter) spare() picture {
	if p.other[0].pix == nil {
		p.other = p.format.blank()
	}
	return p.other
}

type anchor struct {
	Anchor
	picture picture // see samples

	// These are set if it has a sketch.
	detail picture // what the sketch lacks
	guide  pyramid // the sketch at a quarter of the size
	energy plane   // of the detail, in each block
	noise  plane   // the sketch's error at a quarter of the size, in each block
	stale  bool    // the sketch is of some other picture
	motion *field  // from the frame last drawn
}

func (p *Painter) newAnchor(from Anchor) *anchor {
	a := &anchor{Anchor: from}
	if from.Sketch.Data == nil {
		return a
	}
	a.detail = p.format.unpack(p.format.blank(), from.Data)
	p.enlarge(p.out, from.Sketch)
	a.guide = newPyramid(quarter(p.out))
	a.energy = difference(a.detail[0], p.out[0], block)
	a.noise = difference(quarter(a.detail), a.guide[0], cell).smooth()
	a.stale = mean(a.noise) > 1000 // 18 dB: far worse than any sketch of the right picture
	for i, detail := range a.detail {
		for j, v := range p.out[i].pix {
			detail.pix[j] -= v
		}
	}
	return a
}

// samples returns the anchor's picture, which only interpolation needs.
func (a *anchor) samples(f Format) picture {
	if a.picture[0].pix == nil {
		a.picture = f.unpack(f.blank(), a.Data)
	}
	return a.picture
}

func (p *Painter) enlarge(dst picture, s Sketch) {
	if s.Format != p.sketchFormat {
		p.sketchFormat = s.Format
		p.small = s.Format.blank()
		for i := range dst {
			p.enlargers[i] = newEnlarger(p.small[i], dst[i])
		}
	}
	s.Format.unpack(p.small, s.Data)
	together(len(dst), func(i int) { p.enlargers[i].enlarge(dst[i], p.small[i]) })
}

// together runs f for each of 0 to n-1 at once.
func together(n int, f func(int)) {
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { f(i) })
	}
	wg.Wait()
}

func quarter(p picture) plane { return p[0].halve().halve() }

func mean(p plane) float32 {
	var sum float32
	for _, v := range p.pix {
		sum += v
	}
	return sum / float32(len(p.pix))
}
