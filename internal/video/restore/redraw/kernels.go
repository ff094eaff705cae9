package redraw

import "encoding/binary"

// The loops that take nearly all the time. Each has a twin in assembly on amd64, which the tests hold to these.

// square is the samples of one patch.
type square [patch * patch]float32

// bilinearGo fills dst from the 9 by 9 samples at the start of src, moved by a part of a sample.
func bilinearGo(dst *square, src []float32, stride int, fx, fy float32) {
	for j := range patch {
		out := dst[j*patch:][:patch]
		if fx == 0 && fy == 0 {
			copy(out, src[j*stride:])
			continue
		}
		top, bottom := src[j*stride+1:][:patch], src[(j+1)*stride+1:][:patch]
		left := src[j*stride] + fy*(src[(j+1)*stride]-src[j*stride])
		for i := range out {
			right := top[i] + fy*(bottom[i]-top[i])
			out[i] = left + fx*(right-left)
			left = right
		}
	}
}

// subtractGo takes b from a, and returns the sum of the squares of what is left.
func subtractGo(a, b *square) float32 {
	for i := range a {
		a[i] -= b[i]
	}
	return dotGo(a, a)
}

func dotGo(a, b *square) float32 {
	var even, odd float32
	for i := 0; i < len(a)-1; i += 2 {
		even += a[i] * b[i]
		odd += a[i+1] * b[i+1]
	}
	return even + odd
}

// shift is a move by a part of a sample: the weights of four samples across, and of four down.
type shift struct{ across, down [4]float32 }

// blendGo adds a moved block to dst, each sample times the shares of its column and row. src starts one sample
// above and to the left of the block, and has two more below and to the right.
func blendGo(dst []float32, dstStride int, src []float32, srcStride int, columns, rows []float32, by *shift) {
	var ring [4][widest]float32
	w := len(columns)
	for j := range len(rows) + 3 {
		row, r3 := src[j*srcStride:], ring[j&3][:w]
		k0, k1, k2, k3 := by.across[0], by.across[1], by.across[2], by.across[3]
		s0, s1, s2 := row[0], row[1], row[2]
		for i, s3 := range row[3:][:w] {
			r3[i] = (s0*k0 + s1*k1) + (s2*k2 + s3*k3)
			s0, s1, s2 = s1, s2, s3
		}
		if j < 3 {
			continue
		}
		out, share := dst[(j-3)*dstStride:][:w], rows[j-3]
		r0, r1, r2 := ring[(j+1)&3][:w], ring[(j+2)&3][:w], ring[(j+3)&3][:w]
		k0 = by.down[0] * share
		k1 = by.down[1] * share
		k2 = by.down[2] * share
		k3 = by.down[3] * share
		for i := range out {
			out[i] += ((r0[i]*k0 + r1[i]*k1) + (r2[i]*k2 + r3[i]*k3)) * columns[i]
		}
	}
}

// mixGo sets dst, from the given sample on, to a weighted sum of rows.
func mixGo(dst []float32, rows *[taps][]float32, w *[taps]float32, from int) {
	n := len(dst)
	a, b, c, d, e, f := rows[0][:n], rows[1][:n], rows[2][:n], rows[3][:n], rows[4][:n], rows[5][:n]
	wa, wb, wc, wd, we, wf := w[0], w[1], w[2], w[3], w[4], w[5]
	for x := from; x < n; x++ {
		dst[x] = (a[x]*wa + b[x]*wb) + (c[x]*wc + d[x]*wd) + (e[x]*we + f[x]*wf)
	}
}

// halveGo sets each sample of dst to the mean of two of a and two of b.
func halveGo(dst, a, b []float32) {
	for x := range dst {
		dst[x] = ((a[2*x] + b[2*x]) + (a[2*x+1] + b[2*x+1])) * 0.25
	}
}

// roundGo rounds samples to bytes.
func roundGo(dst []byte, src []float32) {
	dst = dst[:len(src)]
	for i, v := range src {
		dst[i] = byte(min(max(int32(v+0.5), 0), 255))
	}
}

// widenGo fills w by h samples of dst from those of src that start at the given one.
func widenGo(dst []float32, dstStride int, src *packed, from, w, h int) {
	for j := range h {
		out, row := dst[j*dstStride:][:w], src.data[(from+j*src.w)*src.size:][:w*src.size]
		if src.size == 1 {
			for i, v := range row {
				out[i] = (float32(v) - src.bias) * src.gain
			}
			continue
		}
		for i := range out {
			out[i] = (float32(binary.LittleEndian.Uint16(row[2*i:])) - src.bias) * src.gain
		}
	}
}
