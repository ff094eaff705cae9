package restore_test

import (
	"bytes"
	"errors"
	"io"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/video/restore"
	"github.com/apprfs/apprfs/internal/video/restore/damage"
)

// swinging makes a clip that pans to and fro once a GOP, so that its key frames say nothing of the motion.
func swinging(t *testing.T, name, seconds, options string) clip {
	path := filepath.Join(t.TempDir(), name)
	clips.FFmpeg(t, "-f", "lavfi", "-i", "mandelbrot=s=256x160,trim=end_frame=1,gblur=sigma=1.5,loop=-1:1,setpts=N/25/TB,format=yuv444p,"+
		"crop=160:96:32+30*sin(2*PI*t):20,noise=alls=4:allf=t,format=yuv420p", "-t", seconds, "-r", "25",
		"-c:v", "libx264", "-preset", "veryfast", "-crf", "10", "-x264-params", "keyint=25:scenecut=0:b-adapt=0:"+options, path)
	return open(t, path)
}

func (c clip) sketchJob(have []byte, emit func([]byte) error) restore.SketchJob {
	return restore.SketchJob{Video: c.Video(c.Data), Allowance: restore.Allowance{Share: restore.SketchShare}, Have: section(have), Emit: emit}
}

func (c clip) sketch(t *testing.T, have []byte) (segments [][]byte) {
	t.Helper()
	must(0, tools(t).Sketch(t.Context(), c.sketchJob(have, func(b []byte) error { segments = append(segments, b); return nil })))(t)
	if size := len(have) + len(slices.Concat(segments...)); size > len(c.Data)*4/100 {
		t.Errorf("the sketch takes %d bytes of %d", size, len(c.Data))
	}
	return segments
}

func TestSketchBringsMotionBack(t *testing.T) {
	t.Parallel()
	v := swinging(t, "a.mp4", "3", "bframes=3")
	sketch := slices.Concat(v.sketch(t, nil)...)
	score := func(lose []damage.Frame, sketch []byte) float64 {
		return damage.PSNR(v.errorsAfter(t, lose, sketch)[26:50])
	}
	with, without := score(v.gop(1), sketch), score(v.gop(1), nil)
	if with < 31 || with < without+8 {
		t.Errorf("%.1f dB with a sketch and %.1f without; want 31, and 8 more", with, without)
	}
	if got := score(v.gop(1)[:1], sketch); got < with-0.5 {
		t.Errorf("%.1f dB with one reference lost, but %.1f with the whole GOP", got, with)
	}
	sketch[len(sketch)/2] ^= 1
	if got := score(v.gop(1), sketch); got != without {
		t.Errorf("%.1f dB with a corrupt sketch, want the %.1f of none", got, without)
	}
}

func TestOddTimesDoNotDisableASketch(t *testing.T) {
	t.Parallel()
	copied := func(name string, options ...string) func(*testing.T, string) string {
		return func(t *testing.T, path string) string {
			return remuxed(t, name, append([]string{"-i", path, "-c", "copy"}, options...)...)
		}
	}
	for name, change := range map[string]func(t *testing.T, path string) string{
		"decoding order": decodeOrder,
		"none":           copied("a.h264"),
		"all the same":   copied("a.mkv", "-bsf", "setts=pts=0:dts=0"),
		"variable rate":  copied("a.mkv", "-bsf", "setts=pts=PTS+PTS*abs(PTS)*TB:dts=DTS+DTS*abs(DTS)*TB"),
		"some missing":   copied("a.vob", "-bsf", "h264_mp4toannexb"),
		"joined": func(t *testing.T, path string) string {
			return joined(t, copied("a.ts", "-frames", "25")(t, path), copied("b.ts")(t, path))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := open(t, change(t, swinging(t, "a.mp4", "3", "bframes=3").path))
			j := v.sketchJob(nil, nil)
			var sketch []byte
			j.Allowance.Floor, j.Emit = 8<<10, func(b []byte) error { sketch = append(sketch, b...); return nil }
			must(0, tools(t).Sketch(t.Context(), j))(t)
			if got := damage.PSNR(v.errorsAfter(t, v.gop(1), sketch)[26:50]); got < 33 || got > 60 {
				t.Errorf("%.1f dB, want 33 and a loss", got)
			}
		})
	}
}

func TestALargeVideoIsSketchedInPartAndRestoredInFull(t *testing.T) {
	t.Parallel()
	v := open(t, remuxed(t, "large.mp4", "-i", swinging(t, "a.mp4", "3", "bframes=3").path, "-frames", "26", "-s", "1296x720",
		"-c:v", "libx264", "-preset", "ultrafast", "-x264-params", "keyint=25:bframes=1"))
	sketch := slices.Concat(v.sketch(t, nil)...)
	if pictures := len(must(restore.SketchTimes(section(sketch)))(t)); pictures != 14 {
		t.Errorf("the sketch has %d pictures of 26, want 14", pictures)
	}
	errs := v.errorsAfter(t, v.gop(0), sketch)
	if worst := damage.PSNR([]float64{slices.Max(errs)}); worst < 29 {
		t.Errorf("frame %d is at %.1f dB", slices.Index(errs, slices.Max(errs)), worst)
	}
}

func TestSingleFramesAreInterpolated(t *testing.T) {
	t.Parallel()
	v := swinging(t, "a.mkv", "1", "bframes=1")
	errors := v.errorsAfter(t, v.where(func(f damage.Frame) bool { return !f.Reference }), nil)
	if got := damage.PSNR(errors); got < 35 {
		t.Errorf("%.1f dB, want 35", got)
	}
}

func TestSurvivingSlicesAreKept(t *testing.T) {
	t.Parallel()
	v := swinging(t, "a.mp4", "1", "bframes=0:slices=4")
	last := v.Delta[len(v.Delta)-1]
	whole := v.errorsAfter(t, []damage.Frame{last}, nil)[24]
	last.Units = last.Units[1:2]
	if part := v.errorsAfter(t, []damage.Frame{last}, nil)[24]; part > whole*0.6 {
		t.Errorf("the error is %.2g with one slice of four lost, and %.2g with all", part, whole)
	}
}

func TestSketchResumesAndFollowsAppends(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"a.ts", "a.h264"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := swinging(t, name, "8", "bframes=0")
			start := clip{Clip: &damage.Clip{Data: v.Data[:v.gop(5)[10].End()], Container: v.Container, Frames: 135}}
			first := slices.Concat(start.sketch(t, nil)...)
			all := slices.Concat(first, slices.Concat(v.sketch(t, first)...))
			if more := v.sketch(t, all); len(more) != 0 {
				t.Errorf("%d more segments for a video that has not grown", len(more))
			}
			errors := v.errorsAfter(t, slices.Concat(v.gop(5), v.gop(7)), all)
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
	small.Memory = 200 * 40 * 24 * 3 / 2
	stop := errors.New("stop")
	var first []byte
	if err := small.Sketch(t.Context(), v.sketchJob(nil, func(b []byte) error { first = b; return stop })); !errors.Is(err, stop) {
		t.Fatalf("got %v, want the error of emit", err)
	}
	all, count := first, 0
	must(0, small.Sketch(t.Context(), v.sketchJob(first, func(b []byte) error { all, count = append(all, b...), count+1; return nil })))(t)
	if count != 2 || len(all) > len(v.Data)*4/100 {
		t.Errorf("%d segments after the first, want 2; they take %d bytes of %d", count, len(all), len(v.Data))
	}
	// One GOP lies across the first two segments, and the other is far into the third.
	errs := v.errorsAfter(t, slices.Concat(v.gop(6), v.gop(18)), all)
	if worst := damage.PSNR([]float64{slices.Max(errs)}); worst < 27 {
		t.Errorf("frame %d is at %.1f dB", slices.Index(errs, slices.Max(errs)), worst)
	}
	if err := tools(t).Sketch(t.Context(), v.sketchJob(first[:len(first)-1], nil)); !errors.Is(err, restore.ErrBadSketch) {
		t.Errorf("a torn sketch gives %v", err)
	}
}

// watched notes the lowest offset that is read beyond a file's headers.
type watched struct {
	io.ReaderAt
	lowest atomic.Int64
}

func (w *watched) ReadAt(p []byte, off int64) (int, error) {
	if end := off + int64(len(p)); end > 256<<10 && off < w.lowest.Load() {
		w.lowest.Store(off)
	}
	return w.ReaderAt.ReadAt(p, off)
}

func TestAGrowingRecordingIsNotReadFromItsStartAgain(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"a.ts", "a.mkv"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := open(t, clips.Make(t, clips.Spec{Name: name, Seconds: 6, Size: small.Size, Video: clips.H264 + " -bf 0 -qp 8 -vf noise=alls=9:allf=t"}))
			var sketch []byte
			var cursor restore.Cursor
			file := &watched{ReaderAt: bytes.NewReader(v.Data)}
			for _, size := range []int64{v.gop(3)[9].End(), v.gop(4)[9].End(), int64(len(v.Data))} {
				file.lowest.Store(size)
				j := v.sketchJob(sketch, func(b []byte) error { sketch = append(sketch, b...); return nil })
				j.Video.Content, j.Cursor = io.NewSectionReader(file, 0, size), &cursor
				must(0, tools(t).Sketch(t.Context(), j))(t)
			}
			if lowest := file.lowest.Load(); lowest < v.gop(2)[0].Start() {
				t.Errorf("the last part was sketched from byte %d of %d on", lowest, len(v.Data))
			}
			wantSameTimes(t, must(restore.SketchTimes(section(sketch)))(t), v.path)
		})
	}
}

// wantSameTimes compares times with those that ffmpeg gives the first video track's frames.
func wantSameTimes(t *testing.T, got []int64, path string) {
	t.Helper()
	var want []int64
	for field := range strings.FieldsSeq(string(clips.FFprobe(t, "-select_streams", "V:0", "-show_entries", "packet=pts", "-of", "default=nw=1:nk=1", path))) {
		want = append(want, must(strconv.ParseInt(field, 10, 64))(t))
	}
	if slices.Sort(want); !slices.Equal(got, want) {
		t.Errorf("the times are\n%d, want\n%d", got, want)
	}
}

// The first release took a sketch's times from ffmpeg. Its sketches are of use only while ours are the same.
func TestSketchesNameFramesByTheTimesThatFFmpegGivesThem(t *testing.T) {
	t.Parallel()
	for name, options := range map[string][]string{
		"a.mp4": nil, "late.mp4": {"-output_ts_offset", "3"}, "fragments.mp4": {"-movflags", "frag_keyframe+empty_moov"},
		"a.mkv": nil, "a.ts": nil, "wrapping.ts": {"-output_ts_offset", "95441"},
	} {
		v := open(t, remuxed(t, name, append([]string{"-i", smallClip(t, "a.mp4", "", ""), "-c", "copy"}, options...)...))
		wantSameTimes(t, must(restore.FrameTimes(t.Context(), v.Video(v.Data)))(t), v.path)
	}
}
