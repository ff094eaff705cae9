package redraw

import "math"

const taps = 6

// filter makes one output sample from the input samples at first and after.
type filter struct {
	first   int
	weights [taps]float32
}

// enlarger scales planes up with a Lanczos filter.
type enlarger struct {
	across, down []filter
	wide         plane
	padded       []float32
}

func newEnlarger(from packed, w, h int) *enlarger {
	return &enlarger{lanczos(from.w, w), lanczos(from.h, h), newPlane(w, from.h), make([]float32, from.w+2*taps)}
}

func lanczos(from, to int) []filter {
	filters := make([]filter, to)
	for i := range filters {
		centre := (float64(i)+0.5)*float64(from)/float64(to) - 0.5
		f := &filters[i]
		f.first = int(math.Floor(centre)) - taps/2 + 1
		var sum float32
		for k := range f.weights {
			f.weights[k] = 1
			if x := math.Pi * (float64(f.first+k) - centre); x != 0 {
				f.weights[k] = float32(3 * math.Sin(x) * math.Sin(x/3) / (x * x))
			}
			sum += f.weights[k]
		}
		for k := range f.weights {
			f.weights[k] /= sum
		}
	}
	return filters
}

// take enlarges a plane across, which is the half of the work that all bands share.
func (e *enlarger) take(src *packed) {
	for y := range src.h {
		in, _ := src.window(-taps, y, len(e.padded), 1, e.padded)
		out := e.wide.row(y)
		for x := range out {
			f := &e.across[x]
			s, w := in[f.first+taps:][:taps], &f.weights
			out[x] = s[0]*w[0] + s[1]*w[1] + s[2]*w[2] + s[3]*w[3] + s[4]*w[4] + s[5]*w[5]
		}
	}
}

// fill gives a band of the plane that was last taken.
func (e *enlarger) fill(b band) {
	for y, filter := range e.down[b.top:][:b.h] {
		var rows [taps][]float32
		for k := range rows {
			rows[k] = e.wide.row(min(max(filter.first+k, 0), e.wide.h-1))
		}
		mix(b.row(y), &rows, &filter.weights)
	}
}
