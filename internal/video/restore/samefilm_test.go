package restore_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/video/restore"
	"github.com/apprfs/apprfs/internal/video/restore/damage"
)

// small is the form of most clips here: three GOPs of 25 frames.
var small = clips.Spec{Seconds: 3, Size: "160x96"}

const smallLuma = 160 * 96

// mayDiffer are the fields of ffprobe's report that say how large a frame is, where it lies or how it is coded.
// A frame's time is compared as best_effort_timestamp, since ffprobe only guesses some.
var mayDiffer = map[string][]string{
	"format":  {"filename", "size", "bit_rate"},
	"streams": {"bit_rate", "max_bit_rate", "refs"},
	"packet":  {"pos"},
	"frame":   {"pkt_pos", "pkt_size", "pts", "pts_time", "pkt_dts", "pkt_dts_time", "pict_type", "key_frame", "coded_picture_number"},
}

// probe returns all else that ffprobe reports of so many seconds, as lines that are grouped by stream.
func probe(t *testing.T, path string, seconds float64, differs []string) map[string][]string {
	type fields = map[string]any
	var report struct {
		Format                      fields
		Streams, Chapters, Programs []fields
		Items                       []fields `json:"packets_and_frames"`
	}
	must(0, json.Unmarshal(clips.FFprobe(t, "-of", "json", "-show_format", "-show_streams", "-show_chapters", "-show_programs", "-show_packets",
		"-show_frames", "-show_data_hash", "CRC32", "-skip_loop_filter", "all", "-read_intervals", fmt.Sprintf("%%+%f", seconds), path), &report))(t)
	lines := map[string][]string{}
	add := func(group, kind string, f fields) {
		maps.DeleteFunc(f, func(name string, _ any) bool {
			return slices.Contains(mayDiffer[kind], name) || slices.Contains(differs, name)
		})
		lines[group] = append(lines[group], string(must(json.Marshal(f))(t)))
	}
	if tags, ok := report.Format["tags"].(fields); ok {
		delete(tags, "lastkeyframelocation")
	}
	add("format", "format", report.Format)
	for _, f := range slices.Concat(report.Streams, report.Chapters, report.Programs) {
		delete(f, "streams") // of a programme
		add("streams", "streams", f)
	}
	for _, f := range report.Items {
		// A video packet is compared as its frame, and any other by its hash.
		if kind := fmt.Sprint(f["type"]); (kind == "frame" && f["media_type"] == "video") || (kind == "packet" && f["codec_type"] != "video") {
			add(fmt.Sprint("stream ", f["stream_index"]), kind, f)
		}
	}
	return lines
}

var placeOrSize = regexp.MustCompile(`(?m)^.*(Seek position|Cue cluster position|Cue relative position|EBML void|Segment: size|[cC]luster (position|previous size)).*\n`)

// mkvinfo returns all that it says of a file, but for places, sizes and the order in which blocks are stored.
func mkvinfo(t *testing.T, path string) (lines []string) {
	out := placeOrSize.ReplaceAll(must(exec.Command("mkvinfo", "--all", "--ui-language", "en_US", path).Output())(t), nil)
	for line := range strings.Lines(string(out)) {
		if !strings.Contains(line, "Frame with size") {
			lines = append(lines, strings.Replace(line, "discardable, ", "", 1))
		}
	}
	slices.Sort(lines)
	return lines
}

func wantSameLines(t *testing.T, what string, got, want []string) {
	t.Helper()
	for i := range min(len(got), len(want)) {
		if got[i] != want[i] {
			t.Errorf("%s, line %d:\n got %s\nwant %s", what, i, got[i], want[i])
			return
		}
	}
	if len(got) != len(want) {
		t.Errorf("%s has %d lines, want %d", what, len(got), len(want))
	}
}

// pictures decodes the start of the first track, at the size of a small clip.
func pictures(t *testing.T, path string, seconds float64) (frames [][]byte, messages string) {
	raw, messages := clips.FFmpeg(t, "-noautorotate", "-t", fmt.Sprint(seconds), "-i", path, "-map", "0:V:0", "-fps_mode", "passthrough",
		"-vf", "settb=1,setpts=N,scale=160:96:flags=area,format=yuv420p", "-enc_time_base", "1", "-f", "rawvideo", "-")
	return slices.Collect(slices.Chunk(raw, smallLuma*3/2)), messages
}

func lumaError(a, b []byte) (sum float64) {
	for i, v := range a[:smallLuma] {
		d := (float64(v) - float64(b[i])) / 255
		sum += d * d
	}
	return sum / smallLuma
}

// wantSameFilm compares so many seconds of a restored video with the original. It returns the restored pictures, and
// how many of them have changed.
func wantSameFilm(t *testing.T, c clip, restored string, seconds float64, differs ...string) (frames [][]byte, changed int) {
	t.Helper()
	want, got := probe(t, c.path, seconds, differs), probe(t, restored, seconds, differs)
	if len(got) != len(want) {
		t.Errorf("ffprobe reports %d parts, want %d", len(got), len(want))
	}
	for group := range want {
		wantSameLines(t, group, got[group], want[group])
	}
	if c.Container == "matroska" {
		wantSameLines(t, "mkvinfo", mkvinfo(t, restored), mkvinfo(t, c.path))
	}
	originals, wantMessages := pictures(t, c.path, seconds)
	frames, messages := pictures(t, restored, seconds)
	if messages != "" && wantMessages == "" || len(frames) != len(originals) {
		t.Fatalf("%d frames decode, want %d; the decoder says %.400q", len(frames), len(originals), messages)
	}
	for i, f := range frames {
		if !bytes.Equal(f, originals[i]) {
			changed++
		}
		if db := damage.PSNR([]float64{lumaError(f, originals[i])}); db < 17 {
			t.Fatalf("frame %d is at %.1f dB", i, db)
		}
	}
	return frames, changed
}

// otherDecoders are GStreamer's, by the start of a clip's name. Its own for H.264 gets B frames wrong, and that for
// MPEG-2 crashes, so those have only its demuxers and parsers.
var otherDecoders = map[string]string{
	"hevc": "libde265dec", "vp8": "vp8dec", "vp9": "vp9dec", "av1": "av1dec",
	"h264": "h264parse ! avdec_h264", "mpeg2": "avdec_mpeg2video", "mpeg4": "avdec_mpeg4",
}

// wantSameInGStreamer fails unless its demuxers and decoders show the same frames as ffmpeg's.
func wantSameInGStreamer(t *testing.T, decoder, path string, want [][]byte) {
	t.Helper()
	pipeline := strings.Fields("! parsebin ! " + decoder + " ! video/x-raw,format=I420 ! fdsink")
	cmd := exec.Command("gst-launch-1.0", append([]string{"-q", "--no-fault", "filesrc", "location=" + path}, pipeline...)...)
	got := slices.Collect(slices.Chunk(must(cmd.Output())(t), smallLuma*3/2))
	if len(got) != len(want) {
		t.Fatalf("GStreamer shows %d frames, want %d", len(got), len(want))
	}
	for i := range got {
		if db := damage.PSNR([]float64{lumaError(got[i], want[i])}); db < 50 {
			t.Fatalf("GStreamer's frame %d is %.1f dB from ffmpeg's", i, db)
		}
	}
}

// scatter loses the end of the first GOP and the start of the second, which leaves exact frames to be encoded again.
func (c clip) scatter() []damage.Frame {
	return slices.Concat(c.gop(0)[len(c.gop(0))-5:], c.gop(1)[:2])
}

func TestEveryContainerAndCodecStaysTheSameFilm(t *testing.T) {
	t.Parallel()
	clips.MatrixOf(t, small, func(t *testing.T, path string) {
		v := open(t, path)
		restored, _ := v.restore(t, v.scatter(), nil)
		frames, changed := wantSameFilm(t, v, restored, 10)
		// Those lost, the rest of the second GOP, and three that may be shown among the lost.
		if changed == 0 || changed > 5+24+3 {
			t.Errorf("%d frames have changed", changed)
		}
		codec, _, _ := strings.Cut(filepath.Base(path), ".")
		wantSameInGStreamer(t, otherDecoders[codec], restored, frames)
	})
}

func TestRealClipsStayTheSameFilm(t *testing.T) {
	t.Parallel()
	for _, path := range clips.Shared(t) {
		t.Run(filepath.Base(path), func(t *testing.T) {
			t.Parallel()
			c, err := damage.Open(clips.Read(t, path))
			if err != nil {
				t.Logf("nothing can be lost: %v", err)
				return
			}
			// The end of the first GOP leaves the least to decode and to encode again.
			v := clip{c, path}
			lose := v.gop(0)[max(len(v.gop(0))-3, 0):]
			restored, _ := v.restore(t, lose, nil)
			wantSameFilm(t, v, restored, float64(lose[0].Time)/1e6+0.6)
		})
	}
}

func mkvmerge(t *testing.T, args ...string) string {
	path := filepath.Join(t.TempDir(), "merged.mkv")
	if out, err := exec.Command("mkvmerge", append([]string{"-q", "--deterministic", "1", "-o", path}, args...)...).CombinedOutput(); err != nil {
		t.Fatalf("mkvmerge: %v: %s", err, out)
	}
	return path
}

func smallClip(t *testing.T, name, video, extra string) string {
	return clips.Make(t, clips.Spec{Name: name, Seconds: small.Seconds, Size: small.Size, Video: video, Extra: extra})
}

func remuxed(t *testing.T, name string, args ...string) string {
	path := filepath.Join(t.TempDir(), name)
	clips.FFmpeg(t, append(args, path)...)
	return path
}

// furnished has sound, subtitles, chapters and tags, and a variable frame rate.
func furnished(t *testing.T, name, subtitleCodec string) string {
	subtitles := clips.Write(t, "a.srt", []byte("1\n00:00:00,500 --> 00:00:01,500\nHello\n"))
	chapters := clips.Write(t, "a.txt", []byte(";FFMETADATA1\ntitle=Holiday\n[CHAPTER]\nTIMEBASE=1/1000\nSTART=0\nEND=2000\ntitle=One\n"))
	source := clips.Make(t, clips.Spec{
		Name: "a.mp4", Seconds: 3, Size: small.Size, Audio: clips.AAC, Video: clips.H264 + " -pix_fmt yuv422p10le",
		Extra: "-vf setsar=4/3,select=mod(n\\,7)," + hdrColours + " -fps_mode vfr",
	})
	return remuxed(t, name, "-i", source, "-i", subtitles, "-i", chapters, "-map", "0:a", "-map", "0:v", "-map", "1", "-map_metadata", "2",
		"-c", "copy", "-c:s", subtitleCodec, "-metadata:s:v", "language=fra", "-metadata:s:a", "language=deu")
}

// decodeOrder returns an H.264 clip as an MP4 whose times only count its packets.
func decodeOrder(t *testing.T, path string) string {
	return remuxed(t, "counted.mp4", "-r", "25", "-i", remuxed(t, "a.h264", "-i", path, "-c", "copy"), "-c", "copy", "-bsf", "setts=pts=N*DURATION:dts=N*DURATION")
}

func joined(t *testing.T, first, second string) string {
	return clips.Write(t, "joined.ts", slices.Concat(clips.Read(t, first), clips.Read(t, second)))
}

const (
	hdrColours = "setparams=range=tv:colorspace=bt2020nc:color_trc=smpte2084:color_primaries=bt2020"
	hdColours  = "setparams=range=pc:colorspace=bt709:color_trc=bt709:color_primaries=bt709"
	hdr10      = ":hdr10=1:master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,1):max-cll=1000,400"
	openGOPs   = clips.H264 + " -x264-params open-gop=1:b-adapt=0:bframes=4"
)

func TestUnusualVideosStayTheSameFilm(t *testing.T) {
	t.Parallel()
	encoded := func(name, video, extra string) func(*testing.T) string {
		return func(t *testing.T) string { return smallClip(t, name, video, extra) }
	}
	plain := encoded("a.mp4", "", "")
	for name, c := range map[string]struct {
		make    func(*testing.T) string
		caveats restore.Caveats
		differs []string
	}{
		"interlaced H.264":  {make: encoded("a.ts", clips.H264, "-vf setfield=bff -flags +ilme+ildct")},
		"interlaced MPEG-2": {make: encoded("a.vob", clips.MPEG2, "-vf setfield=tff -flags +ilme+ildct"), caveats: restore.Repacked},
		"baseline":          {make: encoded("a.mp4", clips.H264, "-profile:v baseline -vf "+hdColours)},
		"HDR10":             {make: encoded("a.mp4", clips.HEVC+hdr10, "-pix_fmt yuv420p10le -tag:v hvc1 -vf "+hdrColours)},
		"HDR in AV1":        {make: encoded("a.mkv", clips.AV1, "-pix_fmt yuv420p10le -vf "+hdrColours)},
		"colours in VP9":    {make: encoded("a.webm", clips.VP9, "-vf "+hdColours)},
		"alpha":             {make: encoded("a.webm", clips.VP9, "-vf format=yuva420p,lut=a=128")},
		"open GOPs":         {make: encoded("a.mkv", openGOPs, ""), caveats: restore.RecodedGOPs},
		"packed B frames":   {make: encoded("a.avi", "-c:v libxvid -bf 2 -g 25 -q:v 4", "-vtag XVID"), caveats: restore.Unpacked, differs: []string{"divx_packed", "extradata_size", "extradata_hash"}},
		"two tracks":        {make: encoded("a.mp4", clips.H264, "-map 0:v -map 0:v")},
		"wrapping clock":    {make: encoded("a.ts", clips.H264, "-output_ts_offset 95441")},
		"furnished MP4":     {make: func(t *testing.T) string { return furnished(t, "b.mp4", "mov_text") }},
		"furnished MKV":     {make: func(t *testing.T) string { return furnished(t, "b.mkv", "srt") }},
		"edit list":         {make: func(t *testing.T) string { return remuxed(t, "b.mp4", "-ss", "0.3", "-i", plain(t), "-c", "copy") }},
		"cover and rotation": {make: func(t *testing.T) string {
			cover := remuxed(t, "cover.jpg", "-i", plain(t), "-frames:v", "1")
			return mkvmerge(t, "--attach-file", cover, "--projection-pose-roll", "0:90", plain(t))
		}},
		"stripped H.264": {make: func(t *testing.T) string { return clips.Stripped(t, plain(t), 1) }},
		"stripped MPEG-4": {make: func(t *testing.T) string {
			return clips.Stripped(t, smallClip(t, "a.mp4", clips.MPEG4, "-bsf dump_extra"), 3)
		}},
		"joined, with another size": {make: func(t *testing.T) string {
			return joined(t, clips.Make(t, clips.Spec{Name: "a.ts", Seconds: 1, Size: "192x112"}), smallClip(t, "b.ts", "", ""))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := open(t, c.make(t))
			restored, caveats := v.restore(t, v.scatter(), nil)
			if _, changed := wantSameFilm(t, v, restored, 10, c.differs...); changed == 0 {
				t.Error("no frame has changed")
			}
			if caveats&^restore.Recoded != c.caveats {
				t.Errorf("the caveats are %q", caveats.List())
			}
		})
	}
}

func TestOnlyLostPicturesDifferWhereTheyEndTheirGOPs(t *testing.T) {
	t.Parallel()
	v := open(t, smallClip(t, "a.mp4", clips.H264+" -profile:v baseline", ""))
	lose := slices.Concat(v.gop(0), v.gop(1)[10:])
	restored, caveats := v.restore(t, lose, nil)
	frames, changed := wantSameFilm(t, v, restored, 10)
	wantSameInGStreamer(t, "h264parse ! openh264dec", restored, frames)
	if changed != len(lose) || caveats != 0 {
		t.Errorf("%d frames were lost and %d have changed, with the caveats %q", len(lose), changed, caveats.List())
	}
	if _, caveats := v.restore(t, v.gop(0)[3:4], nil); caveats != 0 {
		t.Errorf("with the frames that rest on a lost one, the caveats are %q", caveats.List())
	}
}

func TestUndamagedGOPsThatCannotBeCopiedStayAbove42dB(t *testing.T) {
	t.Parallel()
	v := open(t, smallClip(t, "open.mp4", openGOPs+" -crf 12", "-vf noise=alls=20:allf=t"))
	restored, caveats := v.restore(t, v.gop(0), nil)
	errors := v.errors(t, restored)[25:]
	if worst := damage.PSNR([]float64{slices.Max(errors)}); worst < 42 || slices.Max(errors) == 0 || caveats != restore.Recoded|restore.RecodedGOPs {
		t.Errorf("the worst frame is at %.1f dB, with the caveats %q; want it encoded again, at 42 or more", worst, caveats.List())
	}
}
