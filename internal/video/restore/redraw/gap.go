package redraw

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

// Painter draws the frames of one gap after another. Its memory is about that of two packed pictures.
type Painter struct {
	format        Format
	bands         bander
	before, after *anchor
	between       *tween

	sketchFormat Format
	enlargers    [3]*enlarger
}

// NewPainter returns a Painter of pictures in the given format.
func NewPainter(f Format) *Painter { return &Painter{format: f, bands: newBander(f)} }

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
		p.interpolate(dst, f.Index)
		return
	}
	e := p.fromSketch(f)
	switch {
	case f.Decoded != nil:
		e.consider(p, f.Decoded, decodedRisk)
	case p.after != nil && p.after.Index-p.before.Index <= shortGap && !p.tween().cut:
		p.interpolate(dst, f.Index)
		e.consider(p, dst, interpolatedRisk)
	}
	out := p.format.planes(dst)
	p.bands.each(len(out), func(b band) {
		p.enlarged(b)
		e.refine(b)
		out.store(b)
	})
}

type anchor struct {
	Anchor
	picture packedPicture

	// These are set if it has a sketch.
	detail packedPicture // what the sketch lacks
	guide  pyramid       // the sketch at a quarter of the size
	energy plane         // of the detail, in each block
	noise  plane         // the sketch's error at a quarter of the size, in each block
	stale  bool          // the sketch is of some other picture
	motion *field        // from the frame last drawn
}

func (p *Painter) newAnchor(from Anchor) *anchor {
	a := &anchor{Anchor: from, picture: p.format.planes(from.Data)}
	if from.Sketch.Data == nil {
		return a
	}
	a.guide = newPyramid(p.enlarge(from.Sketch))
	a.noise = difference(p.bands.reduced(4, a.picture.load), a.guide[0], cell).smooth()
	a.stale = mean(a.noise) > 1000 // 18 dB: far worse than any sketch of the right picture
	a.detail, a.energy = p.format.newDetail(), newPlane(a.noise.w, a.noise.h)
	p.bands.each(len(a.detail), func(b band) {
		p.enlarged(b)
		a.picture[b.index].read(b.other, b.top)
		if b.index == 0 {
			copy(a.energy.pix[b.top/block*a.energy.w:], difference(b.plane, b.other, block).pix)
		}
		for i, v := range b.other.pix {
			b.pix[i] = v - b.pix[i]
		}
		a.detail.store(b)
	})
	return a
}

// enlarge makes a sketch the one that enlarged gives, and returns its luma at a quarter of the pictures' size.
func (p *Painter) enlarge(s Sketch) plane {
	small := s.Format.planes(s.Data)
	if s.Format != p.sketchFormat {
		p.sketchFormat = s.Format
		for i := range small {
			w, h := p.format.size(i)
			p.enlargers[i] = newEnlarger(small[i], w, h)
		}
	}
	together(len(small), func(i int) { p.enlargers[i].take(&small[i]) })
	return p.bands.reduced(4, p.enlarged)
}

func (p *Painter) enlarged(b band) { p.enlargers[b.index].fill(b) }

func mean(p plane) float32 {
	var sum float32
	for _, v := range p.pix {
		sum += v
	}
	return sum / float32(len(p.pix))
}
