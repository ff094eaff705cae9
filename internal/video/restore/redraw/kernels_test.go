package redraw

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// Both sides get the same buffers, so a write beyond a block or row shows as a difference too.
func TestKernelsAgreeWithPlainGo(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		samples := func(n int) []float32 {
			s := make([]float32, n)
			for i := range s {
				s[i] = 2*random.Float32() - 1
			}
			return s
		}
		const size = 40 * 40
		agree := func(name string, kernel, plain func(dst []float32)) {
			got := samples(size)
			want := slices.Clone(got)
			kernel(got)
			plain(want)
			for i := range got {
				if !(math.Abs(float64(got[i]-want[i])) < 1e-4) {
					t.Fatalf("%s: sample %d is %v, want %v", name, i, got[i], want[i])
				}
			}
		}
		w, h := rapid.IntRange(1, 32).Draw(t, "w"), rapid.IntRange(1, 32).Draw(t, "h")
		a, b, fx, fy := samples(size), samples(size), random.Float32(), random.Float32()
		by := &shift{cubic(fx, 1), cubic(fy, 0.7)}
		rows, weights := &[taps][]float32{a, b, a[9:], b[9:], a[50:], b[50:]}, (*[taps]float32)(b[99:])

		agree("bilinear", func(d []float32) { bilinear((*square)(d), a, 9+w, fx, fy) }, func(d []float32) { bilinearGo((*square)(d), a, 9+w, fx, fy) })
		agree("subtract", func(d []float32) { d[99] = subtract((*square)(d), (*square)(a)) }, func(d []float32) { d[99] = subtractGo((*square)(d), (*square)(a)) })
		agree("dot", func(d []float32) { d[0] = dot((*square)(a), (*square)(b)) }, func(d []float32) { d[0] = dotGo((*square)(a), (*square)(b)) })
		agree("blend", func(d []float32) { blend(d, 37, a, 39, b[:w], b[40:][:h], by) }, func(d []float32) { blendGo(d, 37, a, 39, b[:w], b[40:][:h], by) })
		agree("mix", func(d []float32) { mix(d[:w], rows, weights) }, func(d []float32) { mixGo(d[:w], rows, weights, 0) })
		agree("halve", func(d []float32) { halve(d[:w], a, b) }, func(d []float32) { halveGo(d[:w], a, b) })

		src := &Format{Width: 40, Height: 40, Depth: rapid.SampledFrom([]int{8, 10}).Draw(t, "depth")}
		planes := src.planes(scene(*src, 1, float64(fx)))
		planes[0].bias = 9
		agree("widen", func(d []float32) { widen(d, 37, &planes[0], 3, w, h) }, func(d []float32) { widenGo(d, 37, &planes[0], 3, w, h) })

		var got, want [40]byte
		for i := range a {
			a[i] *= 400
		}
		round(got[:], a[:w])
		if roundGo(want[:], a[:w]); got != want {
			t.Fatalf("round: %v, want %v", got, want)
		}
	})
}

func BenchmarkDraw720p(b *testing.B) {
	f := Format{1280, 720, 1, 1, 8}
	anchor := func(index int) Anchor {
		data := scene(f, 1, float64(index)*0.37)
		return Anchor{Index: index, Data: data, Sketch: sketchOf(f, data)}
	}
	p, out, after, frame := NewPainter(f), make([]byte, f.Bytes()), anchor(60), Frame{Index: 30, Sketch: anchor(30).Sketch}
	p.Begin(anchor(0), &after)
	for b.Loop() {
		p.Draw(out, frame)
	}
}
