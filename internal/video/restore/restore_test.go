package restore_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"io"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/video/restore"
	"github.com/apprfs/apprfs/internal/video/restore/damage"
)

var find = sync.OnceValues(func() (*restore.Tools, error) { return restore.Find(context.Background()) })

func must[T any](v T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

func tools(t testing.TB) *restore.Tools {
	if testing.Short() {
		t.Skip("it takes seconds of ffmpeg")
	}
	return must(find())(t)
}

// nameless returns an open file that no path leads to.
func nameless(t testing.TB, data []byte, mode os.FileMode) *os.File {
	t.Helper()
	path := clips.Write(t, "file", data)
	f := must(os.OpenFile(path, os.O_RDWR, 0))(t)
	t.Cleanup(func() { _ = f.Close() })
	must(0, f.Chmod(mode))(t)
	must(0, os.Remove(path))(t)
	return f
}

func section(b []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(b), 0, int64(len(b)))
}

func contents(t testing.TB, f *os.File) []byte {
	return must(io.ReadAll(io.NewSectionReader(f, 0, 1<<40)))(t)
}

type clip struct {
	*damage.Clip
	path string
}

func open(t testing.TB, path string) clip {
	t.Helper()
	return clip{must(damage.Open(clips.Read(t, path)))(t), path}
}

func (c clip) where(keep func(damage.Frame) bool) []damage.Frame {
	return slices.DeleteFunc(slices.Clone(c.Delta), func(f damage.Frame) bool { return !keep(f) })
}

func (c clip) gop(n int) []damage.Frame {
	return c.where(func(f damage.Frame) bool { return f.GOP == n })
}

func (c clip) job(t testing.TB, lose []damage.Frame, sketch []byte) restore.Job {
	t.Helper()
	concealed, lost, err := c.Lose(lose)
	must(0, err)(t)
	return restore.Job{
		Video: restore.Video{File: nameless(t, concealed, 0o444), Container: c.Container},
		Lost:  lost, Sketch: section(sketch), Out: nameless(t, nil, 0o640),
	}
}

func (c clip) restore(t testing.TB, lose []damage.Frame, sketch []byte) string {
	t.Helper()
	j := c.job(t, lose, sketch)
	must(0, tools(t).Restore(t.Context(), j))(t)
	return clips.Write(t, "restored"+filepath.Ext(c.path), contents(t, j.Out))
}

// errors returns the squared error of each frame of the first track.
func (c clip) errors(t testing.TB, restored string) (errors []float64) {
	t.Helper()
	must(0, damage.Compare(c.path, restored, 0, func(a, b damage.Luma) { errors = append(errors, a.MSE(b)) }))(t)
	return errors
}

// samePlayback checks all that restoring must keep, and returns how many of the first track's frames are exact.
func samePlayback(t testing.TB, c clip, restored string) (exact int) {
	t.Helper()
	want, got := clips.Play(t, c.path), clips.Play(t, restored)
	if got.Messages != want.Messages {
		t.Errorf("the decoder says %q", got.Messages)
	}
	if !reflect.DeepEqual(got.Audio, want.Audio) {
		t.Error("the sound or its timing has changed")
	}
	if len(got.Video) != len(want.Video) {
		t.Fatalf("%d video tracks, want %d", len(got.Video), len(want.Video))
	}
	// Matroska does not store how long the last frame lasts.
	if c.Container == "mp4" {
		if want, got := duration(t, c.path), duration(t, restored); math.Abs(want-got) > 0.0011 {
			t.Errorf("it lasts %.4f s, want %.4f", got, want)
		}
	}
	timed := !slices.Contains([]string{"avi", "h264", "hevc"}, c.Container)
	for track, frames := range want.Video {
		if len(got.Video[track]) != len(frames) {
			t.Fatalf("track %d has %d frames, want %d", track, len(got.Video[track]), len(frames))
		}
		for i, f := range got.Video[track] {
			if timed && f.Time != frames[i].Time {
				t.Fatalf("frame %d is at %v, want %v", i, f.Time, frames[i].Time)
			}
			if track == 0 && f.Hash == frames[i].Hash {
				exact++
			}
		}
	}
	return exact
}

func TestEachCodecAndContainerIsSpliced(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		spec  clips.Spec
		exact int // of 75 frames, with the second half of the middle GOP lost
	}{
		{clips.Spec{Name: "h264.mp4", Audio: clips.AAC}, 58},
		{clips.Spec{Name: "h264.ts", Audio: clips.AC3}, 58},
		{clips.Spec{Name: "h264.avi"}, 58},
		{clips.Spec{Name: "open.mkv", Video: clips.H264 + " -x264-params open-gop=1:b-adapt=0:bframes=4", Audio: clips.AAC}, 33},
		{clips.Spec{Name: "open.mov", Video: clips.HEVC + " -pix_fmt yuv420p10le"}, 58},
		{clips.Spec{Name: "open.hevc", Video: clips.HEVC}, 58},
		{clips.Spec{Name: "vp8.webm", Video: clips.VP8}, 58},
		{clips.Spec{Name: "vp9.webm", Video: clips.VP9, Audio: clips.Opus}, 58},
		{clips.Spec{Name: "av1.mp4", Video: clips.AV1}, 58},
		{clips.Spec{Name: "mpeg2.ts", Video: clips.MPEG2}, 45},
		{clips.Spec{Name: "mpeg4.avi", Video: clips.MPEG4}, 45},
	} {
		t.Run(c.spec.Name, func(t *testing.T) {
			t.Parallel()
			c.spec.Seconds, c.spec.Size = 3, "160x96"
			v := open(t, clips.Make(t, c.spec))
			if exact := samePlayback(t, v, v.restore(t, v.gop(1)[12:], nil)); exact < c.exact {
				t.Errorf("%d frames are exact, want at least %d", exact, c.exact)
			}
		})
	}
}

func TestRealAndEditedClipsKeepTheirPlayback(t *testing.T) {
	t.Parallel()
	// An edit list hides frames at both ends of this one.
	edited := filepath.Join(t.TempDir(), "edited.mp4")
	clips.FFmpeg(t, "-ss", "0.3", "-i", clips.Make(t, clips.Spec{Name: "a.mp4", Seconds: 2, Size: "160x96"}), "-c", "copy", "-video_track_timescale", "600", edited)
	data := clips.Read(t, edited)
	binary.BigEndian.PutUint32(data[bytes.Index(data, []byte("elst"))+12:], 1490)
	binary.BigEndian.PutUint32(data[bytes.Index(data, []byte("mvhd"))+20:], 1490)
	paths := append(clips.Shared(t), clips.Write(t, "edited.mp4", data))
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			t.Parallel()
			c, err := damage.Open(clips.Read(t, path))
			if err != nil {
				t.Logf("nothing can be lost: %v", err)
				return
			}
			// The last frames leave the least to encode again.
			v := clip{c, path}
			samePlayback(t, v, v.restore(t, v.Delta[max(len(v.Delta)-3, 0):], nil))
		})
	}
}

func TestUndamagedGOPsThatCannotBeCopiedStayAbove42dB(t *testing.T) {
	t.Parallel()
	v := open(t, clips.Make(t, clips.Spec{
		Name: "open.mp4", Seconds: 3, Size: "160x96",
		Video: clips.H264 + " -crf 12 -x264-params open-gop=1:b-adapt=0:bframes=4", Extra: "-vf noise=alls=20:allf=t",
	}))
	errors := v.errors(t, v.restore(t, v.gop(0), nil))[25:]
	if worst := damage.PSNR([]float64{slices.Max(errors)}); worst < 42 || slices.Max(errors) == 0 {
		t.Errorf("the worst frame is at %.1f dB; want it encoded again, at 42 or more", worst)
	}
}

func TestTagsTracksAndChaptersAreKept(t *testing.T) {
	t.Parallel()
	subtitles := clips.Write(t, "a.srt", []byte("1\n00:00:00,500 --> 00:00:01,500\nHello\n"))
	chapters := clips.Write(t, "a.txt", []byte(";FFMETADATA1\ntitle=Holiday\n[CHAPTER]\nTIMEBASE=1/1000\nSTART=0\nEND=2000\ntitle=One\n"))
	source := clips.Make(t, clips.Spec{
		Name: "a.mp4", Seconds: 2, Size: "160x96", Audio: clips.AAC,
		Video: clips.H264 + " -pix_fmt yuv422p10le -color_primaries bt2020 -color_trc smpte2084 -colorspace bt2020nc -color_range pc",
		Extra: "-vf setsar=4/3,select=mod(n\\,7) -fps_mode vfr",
	})
	for name, subtitleCodec := range map[string]string{"b.mp4": "mov_text", "b.mkv": "srt"} {
		path := filepath.Join(t.TempDir(), name)
		clips.FFmpeg(t, "-i", source, "-i", subtitles, "-i", chapters, "-map", "0:a", "-map", "0:v", "-map", "1", "-map_metadata", "2",
			"-c", "copy", "-c:s", subtitleCodec, "-metadata:s:v", "language=fra", "-metadata:s:a", "language=deu", path)
		if name == "b.mp4" {
			path = rotate(t, path)
		}
		v := open(t, path)
		restored := v.restore(t, v.gop(0), nil)
		samePlayback(t, v, restored)
		if want, got := describe(t, path), describe(t, restored); want != got {
			t.Errorf("%s: got\n%s\nwant\n%s", name, got, want)
		}
	}
}

// rotate turns the second track by editing its matrix, which ffmpeg's releases have different options for.
func rotate(t *testing.T, path string) string {
	data := clips.Read(t, path)
	at := bytes.Index(data, []byte("tkhd")) + 4
	at += bytes.Index(data[at:], []byte("tkhd")) + 44
	copy(data[at:], []byte{0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 255, 255, 0, 0, 0, 0, 0, 0})
	path = clips.Write(t, "rotated.mp4", data)
	if !bytes.Contains([]byte(describe(t, path)), []byte(`"rotation":-90`)) {
		t.Fatal("the clip is not rotated")
	}
	return path
}

func duration(t testing.TB, path string) float64 {
	out := must(exec.Command("ffprobe", "-v", "error", "-of", "csv=p=0", "-show_entries", "format=duration", path).Output())(t)
	return must(strconv.ParseFloat(strings.TrimSpace(string(out)), 64))(t)
}

func describe(t *testing.T, path string) string {
	out := must(exec.Command("ffprobe", "-v", "error", "-of", "json", "-show_entries",
		"stream=codec_name,width,height,pix_fmt,sample_aspect_ratio,color_range,color_space,color_transfer,color_primaries:"+
			"stream_tags=language:stream_disposition=default:stream_side_data=rotation:format=format_name:format_tags=title:chapter=start_time,end_time:chapter_tags=title", path).Output())(t)
	var compact bytes.Buffer
	must(0, json.Compact(&compact, out))(t)
	return compact.String()
}
