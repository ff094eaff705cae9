package redraw

import "golang.org/x/sys/cpu"

// The assembly checks no bounds, so each caller here touches the last sample that it will.

var hasAVX2 = cpu.X86.HasAVX2 && cpu.X86.HasFMA

// whole returns how many of n samples the assembly can take. It takes eight at a time.
func whole(n int) int {
	if !hasAVX2 {
		return 0
	}
	return n &^ 7
}

func bilinear(dst *square, src []float32, stride int, fx, fy float32) {
	if !hasAVX2 {
		bilinearGo(dst, src, stride, fx, fy)
		return
	}
	_ = src[patch*stride+patch]
	bilinearAVX2(dst, &src[0], stride, fx, fy)
}

func subtract(a, b *square) float32 {
	if !hasAVX2 {
		return subtractGo(a, b)
	}
	return subtractAVX2(a, b)
}

func dot(a, b *square) float32 {
	if !hasAVX2 {
		return dotGo(a, b)
	}
	return dotAVX2(a, b)
}

func blend(dst []float32, dstStride int, src []float32, srcStride int, columns, rows []float32, by *shift) {
	w, h := whole(len(columns)), len(rows)
	if w > 0 {
		_, _ = dst[(h-1)*dstStride+w-1], src[(h+2)*srcStride+w+2]
		blendAVX2(&dst[0], dstStride, &src[0], srcStride, &columns[0], w, &rows[0], h, by)
	}
	if w < len(columns) {
		blendGo(dst[w:], dstStride, src[w:], srcStride, columns[w:], rows, by)
	}
}

func mix(dst []float32, rows *[taps][]float32, w *[taps]float32) {
	n := whole(len(dst))
	mixGo(dst, rows, w, n) // It checks the rows' lengths.
	if n > 0 {
		mixAVX2(&dst[0], n, rows, w)
	}
}

func halve(dst, a, b []float32) {
	n := whole(len(dst))
	if n > 0 {
		_, _ = a[2*n-1], b[2*n-1]
		halveAVX2(&dst[0], n, &a[0], &b[0])
	}
	halveGo(dst[n:], a[2*n:], b[2*n:])
}

func round(dst []byte, src []float32) {
	n := whole(len(src))
	if n > 0 {
		_ = dst[n-1]
		roundAVX2(&dst[0], n, &src[0])
	}
	roundGo(dst[n:], src[n:])
}

func widen(dst []float32, dstStride int, src *packed, from, w, h int) {
	n := whole(w)
	if n > 0 {
		_, _ = dst[(h-1)*dstStride+n-1], src.data[(from+(h-1)*src.w+n)*src.size-1]
		kernel := widen8AVX2
		if src.size == 2 {
			kernel = widen16AVX2
		}
		kernel(&dst[0], dstStride, &src.data[from*src.size], src.w, n, h, src.bias, src.gain)
	}
	if n < w {
		widenGo(dst[n:], dstStride, src, from+n, w-n, h)
	}
}

//go:noescape
func widen8AVX2(dst *float32, dstStride int, src *byte, srcStride, w, h int, bias, gain float32)

//go:noescape
func widen16AVX2(dst *float32, dstStride int, src *byte, srcStride, w, h int, bias, gain float32)

//go:noescape
func bilinearAVX2(dst *square, src *float32, stride int, fx, fy float32)

//go:noescape
func subtractAVX2(a, b *square) float32

//go:noescape
func dotAVX2(a, b *square) float32

//go:noescape
func blendAVX2(dst *float32, dstStride int, src *float32, srcStride int, columns *float32, w int, rows *float32, h int, by *shift)

//go:noescape
func mixAVX2(dst *float32, n int, rows *[taps][]float32, w *[taps]float32)

//go:noescape
func halveAVX2(dst *float32, n int, a, b *float32)

//go:noescape
func roundAVX2(dst *byte, n int, src *float32)
