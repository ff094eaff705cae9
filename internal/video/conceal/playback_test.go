package conceal

import (
	"path/filepath"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/video/bitstream"
)

func (d *Damage) covers(at time.Duration) bool {
	const rounding = 15 * time.Millisecond // ffmpeg moves an edit to the start of its frame
	return slices.ContainsFunc(d.Ranges(), func(r TimeRange) bool { return at >= r.From-rounding && at < r.To-rounding })
}

// checkPlayback loses some of a clip's delta bytes, and compares what ffmpeg then plays with the original.
func checkPlayback(t *testing.T, path string) {
	d := mapBytes(t, clips.Read(t, path))
	if d.m.Reason != "" {
		if !slices.Contains(clips.Shared(t), path) {
			t.Fatal(d.m.Reason)
		}
		return
	}
	d.loseShards(20, func(shard int64) bool { return shard == 2 || shard == 3 || shard == 8 })
	codec := d.whole().Layout().Configs[0].Codec
	want := clips.Play(t, path)
	got, damage, _ := d.play(t, filepath.Base(path), "-xerror")
	if got.Messages != "" {
		t.Errorf("ffmpeg says:\n%.600s", got.Messages)
	}
	if !reflect.DeepEqual(got.Audio, want.Audio) {
		t.Error("the sound changed")
	}
	// These containers do not hold presentation times.
	timed := !slices.Contains([]string{"avi", "h264", "hevc"}, d.m.Container)
	var inexact, frames int64
	for track, wanted := range want.Video {
		hashes := map[string]bool{}
		for _, f := range got.Video[track] {
			hashes[f.Hash] = true
		}
		// ffmpeg holds the last picture for an MPEG-4 frame that is not coded, and gives no new one.
		sameTime := func(a, b clips.Frame) bool { return a.Time == b.Time }
		// A VP9 frame that is hidden in a packet of its own gets a stand-in that is shown.
		extra := codec == bitstream.VP9 && d.m.Frames > int64(len(wanted))
		if codec != bitstream.MPEG4 && !extra && !slices.EqualFunc(got.Video[track], wanted, sameTime) {
			t.Errorf("track %d has %d frames where it had %d, or other times", track, len(got.Video[track]), len(wanted))
		}
		for _, f := range wanted {
			if frames++; hashes[f.Hash] {
				continue
			}
			if inexact++; timed && !damage.covers(f.Time) {
				t.Fatalf("the frame at %v changed, outside %v", f.Time, damage.Ranges())
			}
		}
	}
	// Edit lists hide frames, and a frame that may refer to a lost one need not.
	if n := damage.Inexact(); inexact == 0 || n < inexact || n > inexact*3/2+d.m.Frames-frames {
		t.Errorf("%d of %d frames changed, and %d are reported", inexact, frames, n)
	}
}

func TestEveryContainerAndCodecPlays(t *testing.T) {
	t.Parallel()
	clips.Matrix(t, checkPlayback)
}

func TestCodingToolsPlay(t *testing.T) {
	t.Parallel()
	const x264, x265 = clips.H264 + " -x264-params ", clips.HEVC + ":"
	// Cuts soon after a key frame are coded as intra pictures that are not key frames.
	const cuts = "-vf negate=enable='between(mod(n,25),5,10)'"
	for name, video := range map[string]string{
		"baseline.mp4":          clips.H264 + " -profile:v baseline",
		"cavlc-b-frames.ts":     x264 + "cabac=0:slices=3",
		"weighted.mp4":          x264 + "weightp=2:weightb=1:ref=4 -vf fade=in:0:50",
		"temporal-direct.mkv":   x264 + "direct=temporal:b-pyramid=strict:cqm=jvt:deblock=2,-1",
		"slices.mp4":            x264 + "slice-max-size=300",
		"interlaced.mp4":        x264 + "interlaced=1:slices=2",
		"interlaced-cavlc.ts":   x264 + "interlaced=1:cabac=0",
		"open-gop.mp4":          x264 + "open-gop=1:b-adapt=0 -g 22",
		"lossless-444.mkv":      clips.H264 + " -qp 0 -pix_fmt yuv444p10le",
		"grey.mp4":              x264 + "weightp=2 -pix_fmt gray -vf fade=in:0:50",
		"two-tracks.ts":         clips.H264 + " -map 0:v -map 0:v",
		"scene-cuts.mp4":        x264 + "ref=3:scenecut=40:min-keyint=13:weightp=1 " + cuts,
		"scene-cuts-cavlc.ts":   x264 + "ref=3:scenecut=40:min-keyint=13:cabac=0 " + cuts,
		"hevc-scene-cuts.mp4":   x265 + "scenecut=40:min-keyint=20 " + cuts,
		"late-start.mp4":        clips.H264 + " -output_ts_offset 3",
		"hevc-wavefronts.mp4":   x265 + "pools=2:wpp=1:ctu=16:slices=2:sao=1",
		"hevc-weighted.mkv":     x265 + "weightp=1:weightb=1:ref=3:ctu=64:min-cu-size=8:scaling-list=default -vf fade=in:0:50",
		"hevc-layers.ts":        x265 + "temporal-layers=1:cu-lossless=1:rd=3:no-deblock=1:open-gop=0",
		"hevc-422.mp4":          x265 + "cbqpoffs=2:tskip=1:pools=2:wpp=1:ctu=64 -pix_fmt yuv422p10le",
		"mpeg2-interlaced.ts":   clips.MPEG2 + " -flags +ildct+ilme -vf scale=720:96",
		"mpeg2-closed-gop.mkv":  clips.MPEG2 + " -flags +cgop -sc_threshold 1000000000",
		"av1-hidden-frames.mp4": "-c:v libsvtav1 -preset 12 -g 32",
		"xvid-packed.avi":       "-c:v libxvid -g 25 -bf 2 -q:v 4",
		"vp9-444-10bit.webm":    clips.VP9 + " -pix_fmt yuv444p10le",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			checkPlayback(t, clips.Make(t, clips.Spec{Name: name, Video: video, Seconds: 2.4, Size: "208x120"}))
		})
	}
}

func TestStrippedMatroskaPlays(t *testing.T) {
	t.Parallel()
	for video, stripped := range map[string]int{clips.H264: 1, clips.H264 + " -slices 3": 2, clips.MPEG4 + " -bsf dump_extra": 3} {
		checkPlayback(t, clips.Stripped(t, clips.Make(t, clips.Spec{Name: "a.mp4", Video: video, Seconds: 2.4, Size: "208x120"}), stripped))
	}
}

// Whichever frame is lost, those around it must still parse.
func TestEachSingleLossPlays(t *testing.T) {
	t.Parallel()
	for name, video := range map[string]string{
		"h264.mkv": clips.H264, "hevc.mkv": clips.HEVC, "mpeg2.mkv": clips.MPEG2, "xvid.avi": "-c:v libxvid -bf 2",
		"mpeg4.mkv": clips.MPEG4, "vp8.mkv": clips.VP8, "vp9.mkv": clips.VP9, "av1.mkv": clips.AV1,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			spec := clips.Spec{Name: name, Video: video + " -g 9", Seconds: 3.2, Size: "160x96"}
			if name == "hevc.mkv" {
				spec.Video = clips.HEVC + ":keyint=9"
			}
			d := mapBytes(t, clips.Read(t, clips.Make(t, spec)))
			for i, g := range d.whole().Layout().Groups {
				d.lost[g.Frames[i%len(g.Frames)].End()-1] = true
			}
			got, damage, path := d.play(t, name, "-xerror")
			if got.Messages != "" || len(damage.Frames()) < 8 {
				t.Errorf("%d frames lost; ffmpeg says:\n%.600s", len(damage.Frames()), got.Messages)
			}
			all, rest := got.Video[0], clips.Play(t, path, "-ss", "2").Video[0]
			if len(rest) < 20 || rest[len(rest)-1].Hash != all[len(all)-1].Hash {
				t.Errorf("after a seek, %d frames play, or the last one differs", len(rest))
			}
		})
	}
}

func TestDamageOfOneFrame(t *testing.T) {
	t.Parallel()
	// In decoding order, each GOP is I0 P3 B1 B2 P6 B4 B5 ... P24 B22 B23.
	path := clips.Make(t, clips.Spec{Name: "a.mp4", Seconds: 3, Video: clips.H264 + " -x264-params bframes=2:b-adapt=0:b-pyramid=0"})
	const frame = 40 * time.Millisecond
	for _, c := range []struct {
		position int
		lost     DamagedFrame
		times    TimeRange
		inexact  int64
	}{
		{3, DamagedFrame{0, 31 * frame, true, 50 * frame}, TimeRange{29 * frame, 50 * frame}, 21},
		{4, DamagedFrame{0, 29 * frame, false, 50 * frame}, TimeRange{29 * frame, 30 * frame}, 1},
	} {
		d := mapBytes(t, clips.Read(t, path))
		d.lost[d.whole().Layout().Groups[1].Frames[c.position].End()-1] = true
		_, damage, concealed := d.play(t, "a.mp4", "-xerror")
		if !slices.Equal(damage.Frames(), []DamagedFrame{c.lost}) || !slices.Equal(damage.Ranges(), []TimeRange{c.times}) ||
			damage.Inexact() != c.inexact {
			t.Errorf("%+v: got %+v, %v, %d", c, damage.Frames(), damage.Ranges(), damage.Inexact())
		}
		if got, want := clips.Play(t, concealed, "-ss", "2"), clips.Play(t, path, "-ss", "2"); !reflect.DeepEqual(got, want) {
			t.Errorf("%+v: a seek past the damage plays other frames", c)
		}
	}
}
