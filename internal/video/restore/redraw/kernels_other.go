//go:build !amd64

package redraw

func bilinear(dst *square, src []float32, stride int, fx, fy float32) {
	bilinearGo(dst, src, stride, fx, fy)
}

func subtract(a, b *square) float32 { return subtractGo(a, b) }

func dot(a, b *square) float32 { return dotGo(a, b) }

func blend(dst []float32, dstStride int, src []float32, srcStride int, columns, rows []float32, by *shift) {
	blendGo(dst, dstStride, src, srcStride, columns, rows, by)
}

func mix(dst []float32, rows *[taps][]float32, w *[taps]float32) { mixGo(dst, rows, w, 0) }

func halve(dst, a, b []float32) { halveGo(dst, a, b) }

func round(dst []byte, src []float32) { roundGo(dst, src) }

func widen(dst []float32, dstStride int, src *packed, from, w, h int) {
	widenGo(dst, dstStride, src, from, w, h)
}
