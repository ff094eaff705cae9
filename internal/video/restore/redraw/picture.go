// Package redraw estimates lost pictures from their neighbours and from a sketch. It does no I/O.
package redraw

// Format describes planar YUV pictures, packed as ffmpeg's rawvideo does.
type Format struct {
	Width, Height  int
	ShiftX, ShiftY int // log2 of the chroma subsampling
	Depth          int // bits a sample; above 8 a sample takes two bytes, low byte first
}

// Bytes is the size of one packed picture.
func (f Format) Bytes() int {
	w, h := f.size(1)
	return (f.Width*f.Height + 2*w*h) * ((f.Depth + 7) / 8)
}

func (f Format) shift(plane int) (x, y int) {
	if plane == 0 {
		return 0, 0
	}
	return f.ShiftX, f.ShiftY
}

func (f Format) size(plane int) (w, h int) {
	x, y := f.shift(plane)
	return ceilDiv(f.Width, 1<<x), ceilDiv(f.Height, 1<<y)
}

func ceilDiv(a, b int) int { return (a + b - 1) / b }

// plane holds samples on the 8-bit scale, whatever their depth, so that one set of thresholds serves all.
type plane struct {
	w, h int
	pix  []float32
}

func newPlane(w, h int) plane { return plane{w, h, make([]float32, w*h)} }

func (p plane) row(y int) []float32 { return p.pix[y*p.w : (y+1)*p.w] }

// window returns the w by h samples at x, y and the distance between their rows. It uses spare at the edges.
func (p plane) window(x, y, w, h int, spare []float32) ([]float32, int) {
	if x >= 0 && y >= 0 && x+w <= p.w && y+h <= p.h {
		return p.pix[y*p.w+x:], p.w
	}
	for j := range h {
		row, out := p.row(min(max(y+j, 0), p.h-1)), spare[j*w:][:w]
		from, to := min(max(-x, 0), w), min(max(p.w-x, 0), w)
		for i := range from {
			out[i] = row[0]
		}
		if from < to {
			copy(out[from:to], row[x+from:])
		}
		for i := to; i < w; i++ {
			out[i] = row[p.w-1]
		}
	}
	return spare, w
}

// halve averages each 2 by 2 samples.
func (p plane) halve() plane {
	out := newPlane(ceilDiv(p.w, 2), ceilDiv(p.h, 2))
	for y := range out.h {
		a, b, row := p.row(2*y), p.row(min(2*y+1, p.h-1)), out.row(y)
		row[out.w-1] = (a[p.w-1] + b[p.w-1]) * 0.5
		halve(row[:p.w/2], a, b)
	}
	return out
}

// smooth blurs p a little.
func (p plane) smooth() plane {
	out := newPlane(p.w, p.h)
	for y := range p.h {
		above, row, below := p.row(max(y-1, 0)), p.row(y), p.row(min(y+1, p.h-1))
		down := func(x int) float32 { return above[x] + 2*row[x] + below[x] }
		left, middle := down(0), down(0)
		for x := range row {
			right := down(min(x+1, p.w-1))
			out.pix[y*p.w+x] = (left + 2*middle + right) / 16
			left = middle
			middle = right
		}
	}
	return out
}

// difference is the mean squared difference of a and b in each square of the given side.
func difference(a, b plane, side int) plane {
	out := newPlane(ceilDiv(a.w, side), ceilDiv(a.h, side))
	for y := range a.h {
		ra, rb, sums := a.row(y), b.row(y), out.row(y/side)
		rows := min(side, a.h-y/side*side)
		for c := range sums {
			from, to := c*side, min((c+1)*side, a.w)
			var sum float32
			for x := from; x < to; x++ {
				sum += (ra[x] - rb[x]) * (ra[x] - rb[x])
			}
			sums[c] += sum / float32(rows*(to-from))
		}
	}
	return out
}
