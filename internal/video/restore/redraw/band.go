package redraw

import (
	"encoding/binary"
	"runtime"
	"sync"
	"sync/atomic"
)

// A whole picture of floats would take 50 MB at 4K. So pictures stay packed, and are worked on in bands of rows.

// bandRows is the height of a band. It is a whole number of blocks.
const bandRows = 4 * block

// band is some rows of one of a picture's planes.
type band struct {
	plane
	index, top int // of the plane, and of its first row here
	// other is room for as many samples again.
	other plane
}

// window is plane's, in the coordinates of the whole plane.
func (b band) window(x, y, w, h int, spare []float32) ([]float32, int) {
	return b.plane.window(x, y-b.top, w, h, spare)
}

// bander lends out bands of pictures of one format.
type bander struct {
	format  Format
	buffers [][]float32 // one for each worker
}

func newBander(f Format) bander {
	b := bander{f, make([][]float32, min(runtime.NumCPU(), 4))}
	for i := range b.buffers {
		b.buffers[i] = make([]float32, 2*bandRows*f.Width)
	}
	return b
}

// each calls work, from several goroutines, for every band of the first so many planes. Their samples are stale.
func (r bander) each(planes int, work func(band)) {
	var next atomic.Int64
	perPlane := ceilDiv(r.format.Height, bandRows)
	together(len(r.buffers), func(worker int) {
		for n := int(next.Add(1)) - 1; n < planes*perPlane; n = int(next.Add(1)) - 1 {
			index, top := n/perPlane, n%perPlane*bandRows
			w, h := r.format.size(index)
			if rows, room := min(bandRows, h-top), r.buffers[worker]; rows > 0 {
				work(band{plane{w, rows, room[:w*rows]}, index, top, plane{w, rows, room[w*rows:][:w*rows]}})
			}
		}
	})
}

// reduced returns the luma that fill gives, made 1, 2 or 4 times smaller.
func (r bander) reduced(shrink int, fill func(band)) plane {
	out := newPlane(ceilDiv(r.format.Width, shrink), ceilDiv(r.format.Height, shrink))
	r.each(1, func(b band) {
		fill(b)
		small := b.plane
		for range shrink / 2 {
			small = small.halve()
		}
		copy(out.pix[b.top/shrink*out.w:], small.pix)
	})
	return out
}

// together runs f for each of 0 to n-1 at once.
func together(n int, f func(int)) {
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { f(i) })
	}
	wg.Wait()
}

// packed is one plane of a packed picture. A stored sample is worth (sample - bias) * gain on the 8-bit scale.
type packed struct {
	w, h       int
	size       int // bytes in a sample
	data       []byte
	bias, gain float32
	top        int32 // the highest sample
}

type packedPicture [3]packed

func (f Format) planes(data []byte) (planes packedPicture) {
	for i := range planes {
		p := packed{size: (f.Depth + 7) / 8, gain: 1 / float32(int(1)<<(f.Depth-8)), top: 1<<f.Depth - 1}
		p.w, p.h = f.size(i)
		p.data, data = data[:p.w*p.h*p.size], data[p.w*p.h*p.size:]
		planes[i] = p
	}
	return planes
}

// newDetail returns a picture that holds differences, from -256 to 255. A large one does so coarsely, to save memory.
func (f Format) newDetail() packedPicture {
	if f.Depth = 12; f.Width*f.Height > 1<<22 {
		f.Depth = 8
	}
	planes := f.planes(make([]byte, f.Bytes()))
	for i := range planes {
		planes[i].bias = float32(planes[i].top+1) / 2
		planes[i].gain *= 2
	}
	return planes
}

// load fills b.
func (p *packedPicture) load(b band) { p[b.index].read(b.plane, b.top) }

// read fills dst with the rows from top on.
func (p *packed) read(dst plane, top int) {
	widen(dst.pix, dst.w, p, top*p.w, dst.w, dst.h)
}

// store overwrites the rows of b, whose samples it may change.
func (p *packedPicture) store(b band) {
	to := &p[b.index]
	dst, scale := to.data[b.top*to.w*to.size:], 1/to.gain
	if to.size == 2 {
		for i, v := range b.pix {
			binary.LittleEndian.PutUint16(dst[2*i:], uint16(min(max(int32(v*scale+to.bias+0.5), 0), to.top)))
		}
		return
	}
	if to.bias != 0 {
		for i, v := range b.pix {
			b.pix[i] = v*scale + to.bias
		}
	}
	round(dst, b.pix)
}

// window is like plane's, but always uses spare.
func (p *packed) window(x, y, w, h int, spare []float32) ([]float32, int) {
	wide := (w + 7) &^ 7 // as the assembly likes it
	if x >= 0 && y >= 0 && x+wide <= p.w && y+h <= p.h {
		widen(spare, wide, p, y*p.w+x, wide, h)
		return spare, wide
	}
	from := min(max(x, 0), p.w-1)
	inside := min(max(x+w, 1), p.w) - from
	for j := range h {
		out := spare[j*w:][:w]
		at := min(max(from-x, 0), w-inside)
		widen(out[at:], 0, p, min(max(y+j, 0), p.h-1)*p.w+from, inside, 1)
		for i := range at {
			out[i] = out[at]
		}
		for i := at + inside; i < w; i++ {
			out[i] = out[i-1]
		}
	}
	return spare, w
}
