package redraw

import "math"

// tween is the motion across a gap, as seen from its middle.
type tween struct {
	motion *field
	shrink int // how much smaller than the pictures the planes were that it was found in
	cut    bool
}

// tween returns that of the gap, which must have two anchors.
func (p *Painter) tween() *tween {
	if p.between == nil {
		// Patches should cover about the same part of the scene at every resolution.
		shrink := 1
		for shrink < block/cell && p.format.Width*p.format.Height > 600*600*shrink*shrink {
			shrink *= 2
		}
		p.between = newTween(p.bands.reduced(shrink, p.before.picture.load), p.bands.reduced(shrink, p.after.picture.load), shrink)
	}
	return p.between
}

func newTween(a, b plane, shrink int) *tween {
	const phase = 0.5
	t := &tween{shrink: shrink}
	from, to := newPyramid(a), newPyramid(b)
	t.motion = findMotion(from, to, phase, findMotion(from, to, phase, nil))
	// Across a cut, even the best match of most patches differs by more than their own texture explains.
	unmatched := 0
	for i, mismatch := range t.motion.mismatch.pix {
		if mismatch > 50+t.motion.texture.pix[i] {
			unmatched++
		}
	}
	t.cut = 2*unmatched > len(t.motion.vectors) || unrelated(a, b)
	return t
}

// unrelated notices a cut between scenes with many flat patches, each of which finds some match. Motion leaves a
// picture's tones much the same, and a change of light leaves its shapes; a cut keeps neither.
func unrelated(a, b plane) bool {
	const sameTones, sameShapes = 10, 0.5
	var surplus [256]int // of each tone in a
	var aa, ab, bb float64
	meanA, meanB := mean(a), mean(b)
	for i, u := range a.pix {
		v := b.pix[i]
		surplus[byte(u)]++
		surplus[byte(v)]--
		x, y := float64(u-meanA), float64(v-meanB)
		aa, ab, bb = aa+x*x, ab+x*y, bb+y*y
	}
	moved, carried := 0, 0
	for _, n := range surplus {
		carried += n
		moved += max(carried, -carried)
	}
	return moved > sameTones*len(a.pix) && ab < sameShapes*math.Sqrt(aa*bb)
}

// interpolate draws the frame at index from the anchors alone. It never mixes two scenes.
func (p *Painter) interpolate(dst []byte, index int) {
	// Encoders start a scene with a key frame, so the frames before one belong to the old scene.
	if p.after == nil || p.tween().cut {
		copy(dst, p.before.Data)
		return
	}
	phase := float32(index-p.before.Index) / float32(p.after.Index-p.before.Index)
	out, back, ahead := p.format.planes(dst), p.between.warp(p.format, 1-phase, -phase), p.between.warp(p.format, phase, 1-phase)
	p.bands.each(len(out), func(b band) {
		clear(b.pix)
		back.add(b, &p.before.picture[b.index])
		ahead.add(b, &p.after.picture[b.index])
		out.store(b)
	})
}

// warp takes share of each sample from the given multiple of the motion away.
func (t *tween) warp(f Format, share, along float32) warp {
	weight := newPlane(t.motion.mismatch.w, t.motion.mismatch.h)
	for i := range weight.pix {
		weight.pix[i] = share
	}
	side := cell * t.shrink
	return warp{f, side, side / 2, t.motion, along * float32(t.shrink), weight}
}
