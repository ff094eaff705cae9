package redraw

import (
	"bytes"
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

type picture [3]plane

func (f Format) blank() picture {
	return picture{newPlane(f.size(0)), newPlane(f.size(1)), newPlane(f.size(2))}
}

func (f Format) unpack(dst picture, src []byte) picture {
	for i, p := range f.planes(src) {
		p.read(dst[i], 0)
	}
	return dst
}

func (f Format) pack(dst []byte, src picture) {
	planes := f.planes(dst)
	for i, p := range src {
		planes.store(band{plane: p, index: i})
	}
}

// scene draws waves, moved right by shift. Different seeds give unrelated scenes.
func scene(f Format, seed, shift float64) []byte {
	p := f.blank()
	for i, plane := range p {
		sx, sy := f.shift(i)
		for j := range plane.pix {
			x, y := (float64(j%plane.w)+0.5)*float64(int(1)<<sx)-shift, (float64(j/plane.w)+0.5)*float64(int(1)<<sy)
			plane.pix[j] = float32(60 + 45*seed + 30*math.Sin(x/11*seed+y/17) + 20*math.Sin(y/7/seed-x/23) + 12*math.Sin(x*0.8)*math.Sin(y*0.7*seed))
		}
	}
	out := make([]byte, f.Bytes())
	f.pack(out, p)
	return out
}

func sketchOf(f Format, data []byte) Sketch {
	small := Format{f.Width / 4, f.Height / 4, f.ShiftX, f.ShiftY, 8}
	p := f.unpack(f.blank(), data)
	s := Sketch{small, make([]byte, small.Bytes())}
	small.pack(s.Data, picture{p[0].halve().halve(), p[1].halve().halve(), p[2].halve().halve()})
	return s
}

func psnr(f Format, a, b []byte) float64 {
	return 10 * math.Log10(255*255/float64(mean(difference(f.unpack(f.blank(), a)[0], f.unpack(f.blank(), b)[0], 16))))
}

var format = Format{256, 160, 1, 1, 8}

func draw(f Format, before Anchor, after *Anchor, frame Frame) []byte {
	p, out := NewPainter(f), make([]byte, f.Bytes())
	p.Begin(before, after)
	p.Draw(out, frame)
	return out
}

func anchorAt(index int, data []byte) Anchor { return Anchor{index, data, sketchOf(format, data)} }

func TestInterpolationFollowsMotion(t *testing.T) {
	got := draw(format, Anchor{Data: scene(format, 1, 0)}, &Anchor{Index: 3, Data: scene(format, 1, 3)}, Frame{Index: 1})
	if db := psnr(format, got, scene(format, 1, 1)); db < 42 {
		t.Errorf("%.1f dB", db)
	}
}

func TestScenesAreNeverMixed(t *testing.T) {
	old, next := scene(format, 1, 0), scene(format, 3, 0)
	if got := draw(format, Anchor{Data: old}, &Anchor{Index: 2, Data: next}, Frame{Index: 1}); !bytes.Equal(got, old) {
		t.Errorf("without a sketch, the frame is %.1f dB from the old scene", psnr(format, got, old))
	}
	after := anchorAt(2, next)
	got := draw(format, anchorAt(0, old), &after, Frame{Index: 1, Sketch: after.Sketch})
	if db := psnr(format, got, next); db < 35 {
		t.Errorf("with a sketch of the new scene, the frame is %.1f dB from it", db)
	}
}

func TestScenesOfFlatPatchesAreNotMixedEither(t *testing.T) {
	banded := func(tone func(x, y int) byte) []byte {
		data := bytes.Repeat([]byte{128}, format.Bytes())
		for i := range format.Width * format.Height {
			data[i] = tone(i%format.Width, i/format.Width)
		}
		return data
	}
	old, next := banded(func(x, _ int) byte { return byte(x * 7 / 8) }), banded(func(_, y int) byte { return byte(y) })
	if got := draw(format, Anchor{Data: old}, &Anchor{Index: 2, Data: next}, Frame{Index: 1}); !bytes.Equal(got, old) {
		t.Errorf("the frame is %.1f dB from the old scene", psnr(format, got, old))
	}
}

func TestDetailMovesWithTheSketch(t *testing.T) {
	want := scene(format, 1, 8)
	frame := Frame{Index: 20, Sketch: sketchOf(format, want)}
	got, bare := draw(format, anchorAt(0, scene(format, 1, 0)), nil, frame), draw(format, Anchor{Data: want}, nil, frame)
	if with, without := psnr(format, got, want), psnr(format, bare, want); with < without+4 {
		t.Errorf("%.1f dB with the key frame's detail, %.1f without", with, without)
	}
}

func TestDecodedPicturesAreKeptOnlyWhereTheyAreRight(t *testing.T) {
	want := scene(format, 2, 0)
	decoded := bytes.Clone(want)
	half := format.Width * format.Height / 2
	clear(decoded[:half])
	got := draw(format, anchorAt(0, scene(format, 1, 0)), nil, Frame{Index: 20, Sketch: sketchOf(format, want), Decoded: decoded})
	if db := psnr(format, got, want); db < 30 {
		t.Errorf("%.1f dB overall", db)
	}
	for i := half * 3 / 2; i < 2*half; i++ {
		if d := int(got[i]) - int(want[i]); d < -2 || d > 2 {
			t.Fatalf("sample %d of the good half is off by %d", i, d)
		}
	}
}

func TestASketchOfAnotherVideoIsIgnored(t *testing.T) {
	key, other := scene(format, 1, 0), sketchOf(format, scene(format, 3, 0))
	if got := draw(format, Anchor{0, key, other}, nil, Frame{Index: 1, Sketch: other}); !bytes.Equal(got, key) {
		t.Errorf("%.1f dB from the key frame", psnr(format, got, key))
	}
}

func TestAStillSceneComesBackExactInEveryFormat(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := Format{Width: rapid.IntRange(16, 90).Draw(t, "w"), Height: rapid.IntRange(16, 90).Draw(t, "h"), ShiftX: rapid.IntRange(0, 1).Draw(t, "x")}
		f.ShiftY, f.Depth = rapid.IntRange(0, f.ShiftX).Draw(t, "y"), rapid.SampledFrom([]int{8, 10, 12}).Draw(t, "depth")
		still := scene(f, 1, 0)
		if got := draw(f, Anchor{Data: still}, &Anchor{Index: 5, Data: still}, Frame{Index: 2}); !bytes.Equal(got, still) {
			t.Fatalf("interpolated: %.1f dB", psnr(f, got, still))
		}
		small := Format{8, 8, 1, 1, 8}
		s := Sketch{small, bytes.Repeat([]byte{105}, small.Bytes())}
		if db := psnr(f, draw(f, Anchor{0, still, s}, nil, Frame{Index: 2, Sketch: s}), still); db < 45 {
			t.Fatalf("from a sketch: %.1f dB", db)
		}
	})
}

func TestAPackedPlaneGivesTheSameWindowsAsAnUnpackedOne(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := Format{rapid.IntRange(2, 60).Draw(t, "width"), 20, 1, 1, rapid.SampledFrom([]int{8, 10}).Draw(t, "depth")}
		data := scene(f, 1, 0)
		x, y, w, h := rapid.IntRange(-50, 70).Draw(t, "x"), rapid.IntRange(-9, 25).Draw(t, "y"), rapid.IntRange(1, widest).Draw(t, "w"), 5
		var a, b blockScratch
		got, gotStride := new(f.planes(data)[0]).window(x, y, w, h, a[:])
		want, wantStride := f.unpack(f.blank(), data)[0].window(x, y, w, h, b[:])
		for j := range h {
			if got, want := got[j*gotStride:][:w], want[j*wantStride:][:w]; !slices.Equal(got, want) {
				t.Fatalf("row %d is %v, want %v", j, got, want)
			}
		}
	})
}
