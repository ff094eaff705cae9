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

// add adds the moved and weighted src to dst.
func (w warp) add(dst, src picture) {
	together(len(dst), func(p int) {
		var b blockScratch
		sx, sy := w.format.shift(p)
		columns := fades(w.weight.w, w.side>>sx, w.overlap>>sx, dst[p].w)
		for y, rows := range fades(w.weight.h, w.side>>sy, w.overlap>>sy, dst[p].h) {
			for x, weight := range w.weight.row(y) {
				if weight == 0 {
					continue
				}
				var v vector
				if w.motion != nil {
					v = w.motion.at(x, y).times(w.scale)
				}
				b.add(dst[p], src[p], columns[x], rows, vector{v.x / float32(int(1)<<sx), v.y / float32(int(1)<<sy)}, weight)
			}
		}
	})
}

// fade is a block's extent along one axis, and its share of each sample there.
type fade struct {
	from   int
	shares []float32
}

func fades(blocks, side, overlap, length int) []fade {
	all := make([]fade, blocks)
	for b := range all {
		from, to := max(b*side-overlap, 0), min((b+1)*side+overlap, length)
		all[b] = fade{from, make([]float32, max(to-from, 0))}
		for i := range all[b].shares {
			share := float32(1)
			if rise := from + i - (b*side - overlap); b > 0 && rise < 2*overlap {
				share = (float32(rise) + 0.5) / float32(2*overlap)
			}
			if fall := (b+1)*side + overlap - (from + i); b < blocks-1 && fall <= 2*overlap {
				share = (float32(fall) - 0.5) / float32(2*overlap)
			}
			all[b].shares[i] = share
		}
	}
	return all
}

type blockScratch [widest * widest]float32

func (b *blockScratch) add(dst, src plane, columns, rows fade, v vector, weight float32) {
	w, h := len(columns.shares), len(rows.shares)
	if w == 0 || h == 0 {
		return
	}
	x, fx := split(v.x)
	y, fy := split(v.y)
	in, stride := src.window(columns.from+x-1, rows.from+y-1, w+3, h+3, b[:])
	blend(dst.pix[rows.from*dst.w+columns.from:], dst.w, in, stride, columns.shares, rows.shares, &shift{cubic(fx, 1), cubic(fy, weight)})
}

// cubic returns the Catmull-Rom weights for a point t past the second of four samples, times gain.
func cubic(t, gain float32) [4]float32 {
	gain /= 2
	return [4]float32{gain * t * (t*(2-t) - 1), gain * (t*t*(3*t-5) + 2), gain * t * (t*(4-3*t) + 1), gain * t * t * (t - 1)}
}
