package restore_test

import (
	"errors"
	"path/filepath"
	"slices"
	"testing"

	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/video/restore"
	"github.com/apprfs/apprfs/internal/video/restore/damage"
)

// swinging makes a clip that pans to and fro once a GOP, so that its key frames say nothing of the motion.
func swinging(t *testing.T, name, seconds, options string) clip {
	path := filepath.Join(t.TempDir(), name)
	clips.FFmpeg(t, "-f", "lavfi", "-i", "mandelbrot=s=256x160,trim=end_frame=1,gblur=sigma=1.5,loop=-1:1,setpts=N/25/TB,format=yuv444p,"+
		"crop=192:112:32+30*sin(2*PI*t):20,noise=alls=4:allf=t,format=yuv420p", "-t", seconds, "-r", "25",
		"-c:v", "libx264", "-preset", "veryfast", "-crf", "10", "-x264-params", "keyint=25:scenecut=0:b-adapt=0:"+options, path)
	return open(t, path)
}

func (c clip) sketch(t *testing.T, have []byte) (segments [][]byte) {
	t.Helper()
	v := restore.Video{File: nameless(t, c.Data, 0o444), Container: c.Container}
	must(0, tools(t).Sketch(t.Context(), v, section(have), func(b []byte) error { segments = append(segments, b); return nil }))(t)
	if size := len(have) + len(slices.Concat(segments...)); size > len(c.Data)*4/100 {
		t.Errorf("the sketch takes %d bytes of %d", size, len(c.Data))
	}
	return segments
}

func TestSketchBringsMotionBack(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"a.mp4", "a.h264"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := swinging(t, name, "3", "bframes=3")
			sketch := slices.Concat(v.sketch(t, nil)...)
			score := func(lose []damage.Frame, sketch []byte) float64 {
				return damage.PSNR(v.errors(t, v.restore(t, lose, sketch))[26:50])
			}
			with := score(v.gop(1), sketch)
			if with < 31 {
				t.Errorf("%.1f dB, want 31", with)
			}
			if name != "a.mp4" {
				return
			}
			without := score(v.gop(1), nil)
			if with < without+8 {
				t.Errorf("%.1f dB with a sketch and %.1f without; want 8 more", with, without)
			}
			if got := score(v.gop(1)[:1], sketch); got < with-0.5 {
				t.Errorf("%.1f dB with one reference lost, but %.1f with the whole GOP", got, with)
			}
			sketch[len(sketch)/2] ^= 1
			if got := score(v.gop(1), sketch); got != without {
				t.Errorf("%.1f dB with a corrupt sketch, want the %.1f of none", got, without)
			}
		})
	}
}

func TestSingleFramesAreInterpolated(t *testing.T) {
	t.Parallel()
	v := swinging(t, "a.mkv", "1", "bframes=1")
	errors := v.errors(t, v.restore(t, v.where(func(f damage.Frame) bool { return !f.Reference }), nil))
	if got := damage.PSNR(errors); got < 35 {
		t.Errorf("%.1f dB, want 35", got)
	}
}

func TestSurvivingSlicesAreKept(t *testing.T) {
	t.Parallel()
	v := swinging(t, "a.mp4", "1", "bframes=0:slices=4")
	last := v.Delta[len(v.Delta)-1]
	whole := v.errors(t, v.restore(t, []damage.Frame{last}, nil))[24]
	last.Units = last.Units[1:2]
	if part := v.errors(t, v.restore(t, []damage.Frame{last}, nil))[24]; part > whole*0.6 {
		t.Errorf("the error is %.2g with one slice of four lost, and %.2g with all", part, whole)
	}
}

func TestSketchResumesAndFollowsAppends(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"a.ts", "a.h264"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := swinging(t, name, "8", "bframes=0")
			start := clip{Clip: &damage.Clip{Data: v.Data[:v.gop(5)[10].End()], Container: v.Container}}
			first := slices.Concat(start.sketch(t, nil)...)
			all := slices.Concat(first, slices.Concat(v.sketch(t, first)...))
			if more := v.sketch(t, all); len(more) != 0 {
				t.Errorf("%d more segments for a video that has not grown", len(more))
			}
			errors := v.errors(t, v.restore(t, slices.Concat(v.gop(5), v.gop(7)), all))
			if worst := damage.PSNR([]float64{slices.Max(errors)}); worst < 27 {
				t.Errorf("frame %d is at %.1f dB", slices.Index(errors, slices.Max(errors)), worst)
			}
		})
	}
}

func TestLongVideosAreSketchedInSegments(t *testing.T) {
	t.Parallel()
	v := swinging(t, "a.mp4", "20", "bframes=0")
	// A little memory makes for segments of 160 frames, the fewest there are.
	small := *tools(t)
	small.Memory = 200 * 48 * 28 * 3 / 2
	stop := errors.New("stop")
	var first []byte
	video := restore.Video{File: nameless(t, v.Data, 0o444), Container: v.Container}
	if err := small.Sketch(t.Context(), video, nil, func(b []byte) error { first = b; return stop }); !errors.Is(err, stop) {
		t.Fatalf("got %v, want the error of emit", err)
	}
	all, count := first, 0
	must(0, small.Sketch(t.Context(), video, section(first), func(b []byte) error { all, count = append(all, b...), count+1; return nil }))(t)
	if count != 2 || len(all) > len(v.Data)*4/100 {
		t.Errorf("%d segments after the first, want 2; they take %d bytes of %d", count, len(all), len(v.Data))
	}
	// One GOP lies across the first two segments, and the other is far into the third.
	errs := v.errors(t, v.restore(t, slices.Concat(v.gop(6), v.gop(18)), all))
	if worst := damage.PSNR([]float64{slices.Max(errs)}); worst < 27 {
		t.Errorf("frame %d is at %.1f dB", slices.Index(errs, slices.Max(errs)), worst)
	}
	if err := tools(t).Sketch(t.Context(), video, section(first[:len(first)-1]), nil); !errors.Is(err, restore.ErrBadSketch) {
		t.Errorf("a torn sketch gives %v", err)
	}
}
