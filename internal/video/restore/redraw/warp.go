package redraw

// widest is the most samples that a block reads along one side: a cell of 16, its overlaps and the filter.
const widest = 2*16 + 3

// warp moves a picture block by block. Blocks overlap and fade into each other, which hides their edges.
type warp struct {
	format  Format
	side    int     // of a block, in luma samples
	overlap int     // luma samples added on each side, at most half of side
	motion  *field  // a vector for each block; nil for none
	scale   float32 // from a vector to luma samples
	weight  plane   // of each block
}

// source is a plane that blocks are taken from.
type source interface {
	window(x, y, w, h int, spare []float32) (samples []float32, stride int)
}

// add adds the moved and weighted src to a band.
func (w warp) add(dst band, src source) {
	var scratch blockScratch
	sx, sy := w.format.shift(dst.index)
	_, height := w.format.size(dst.index)
	side, overlap := w.side>>sy, w.overlap>>sy
	columns := make([]fade, w.weight.w)
	for x := range columns {
		columns[x] = newFade(x, w.weight.w, w.side>>sx, w.overlap>>sx, dst.w)
	}
	for y := max(dst.top-overlap, 0) / side; y < w.weight.h && y*side-overlap < dst.top+dst.h; y++ {
		rows := newFade(y, w.weight.h, side, overlap, height).within(dst.top, dst.top+dst.h)
		for x, weight := range w.weight.row(y) {
			if weight == 0 {
				continue
			}
			var v vector
			if w.motion != nil {
				v = w.motion.at(x, y).times(w.scale)
			}
			scratch.add(dst, src, &columns[x], &rows, vector{v.x / float32(int(1)<<sx), v.y / float32(int(1)<<sy)}, weight)
		}
	}
}

// fade is a block's extent along one axis, and its share of each sample there.
type fade struct {
	from, count int
	shares      [widest]float32
}

// newFade returns that of one of so many blocks.
func newFade(b, blocks, side, overlap, length int) fade {
	f := fade{from: max(b*side-overlap, 0)}
	f.count = max(min((b+1)*side+overlap, length)-f.from, 0)
	for i := range f.count {
		f.shares[i] = 1
		if rise := f.from + i - (b*side - overlap); b > 0 && rise < 2*overlap {
			f.shares[i] = (float32(rise) + 0.5) / float32(2*overlap)
		}
		if fall := (b+1)*side + overlap - (f.from + i); b < blocks-1 && fall <= 2*overlap {
			f.shares[i] = (float32(fall) - 0.5) / float32(2*overlap)
		}
	}
	return f
}

func (f fade) within(from, to int) fade {
	part := fade{from: max(f.from, from)}
	if end := min(f.from+f.count, to); end > part.from {
		part.count = copy(part.shares[:], f.shares[part.from-f.from:end-f.from])
	}
	return part
}

type blockScratch [widest * (widest + 7)]float32

func (b *blockScratch) add(dst band, src source, columns, rows *fade, v vector, weight float32) {
	w, h := columns.count, rows.count
	if w == 0 || h == 0 {
		return
	}
	x, fx := split(v.x)
	y, fy := split(v.y)
	in, stride := src.window(columns.from+x-1, rows.from+y-1, w+3, h+3, b[:])
	blend(dst.pix[(rows.from-dst.top)*dst.w+columns.from:], dst.w, in, stride, columns.shares[:w], rows.shares[:h], &shift{cubic(fx, 1), cubic(fy, weight)})
}

// cubic returns the Catmull-Rom weights for a point t past the second of four samples, times gain.
func cubic(t, gain float32) [4]float32 {
	gain /= 2
	return [4]float32{gain * t * (t*(2-t) - 1), gain * (t*t*(3*t-5) + 2), gain * t * (t*(4-3*t) + 1), gain * t * t * (t - 1)}
}
