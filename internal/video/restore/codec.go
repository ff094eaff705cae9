package restore

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/apprfs/apprfs/internal/video/bitstream"
)

// codec says how ffmpeg decodes a kind of track, and encodes new frames for it. Package syntax does the rest.
type codec struct {
	fourcc   string
	decoding string // options
	encoder  string
	// options are for a quality of about 45 dB.
	options func(l *look, key *frame) string
	// hides means that a sample may hold a frame that is not shown.
	hides bool
	// headsGroups means that a GOP has a header, which must come before its leading frames and an intra picture.
	headsGroups bool
	// standsIn means that concealment leaves valid references, so that later frames decode to something useful.
	standsIn bool
}

var codecs = map[bitstream.Codec]*codec{
	// Unless it is strict, the decoder drops frames while it learns how far an H.264 stream reorders them.
	bitstream.H264: {fourcc: "avc1", decoding: "-strict strict", encoder: "libx264", options: x264Options, standsIn: true},
	bitstream.HEVC: {fourcc: "hev1", encoder: "libx265", options: x265Options, standsIn: true},
	bitstream.VP8: {
		fourcc: "vp08", encoder: "libvpx", hides: true,
		options: tagged("-deadline realtime -cpu-used 8 -lag-in-frames 0 -auto-alt-ref 0 -qmin 2 -qmax 6 -b:v 1G"),
	},
	bitstream.VP9: {
		fourcc: "vp09", encoder: "libvpx-vp9", hides: true,
		options: tagged("-deadline realtime -cpu-used 8 -row-mt 1 -lag-in-frames 0 -auto-alt-ref 0 -crf 8 -b:v 0"),
	},
	bitstream.AV1:   {fourcc: "av01", encoder: "libaom-av1", options: tagged("-usage realtime -cpu-used 8 -row-mt 1 -lag-in-frames 0 -crf 8 -b:v 0")},
	bitstream.MPEG2: {fourcc: "m2v1", encoder: "mpeg2video", options: mpeg2Options, headsGroups: true},
	bitstream.MPEG4: {fourcc: "mp4v", encoder: "mpeg4", options: mpeg4Options},
}

// encoding is the arguments that encode raw pictures from standard input, to follow a key frame that looks like l.
// There is no reordering, so packets come out as pictures went in. Those whose numbers are in starts become key frames.
func (c *codec) encoding(l *look, key *frame, starts []int) []string {
	var forced []string
	for _, n := range starts {
		forced = append(forced, fmt.Sprintf("eq(n,%d)", n))
	}
	rate := "25"
	if interval := key.source.Track.Interval; c.encoder == "mpeg4" && interval > 0 {
		rate = fmt.Sprintf("1000000/%d", interval)
	}
	return slices.Concat(
		words("-protocol_whitelist pipe -f rawvideo -pix_fmt %s -s %dx%d -framerate %s -i pipe:0 -map 0:0 -fps_mode passthrough",
			strings.Replace(l.PixFmt, "yuvj", "yuv", 1), l.Width, l.Height, rate),
		words("-c:v %s -threads %s -bf 0 -g 600 -force_key_frames expr:%s", c.encoder, threads, strings.Join(forced, "+")),
		strings.Fields(c.options(l, key)), listed)
}

func x264Options(l *look, key *frame) string {
	const baseline, main = 66, 77
	needs := key.H264Needs()
	options := fmt.Sprintf("-preset superfast -tune psnr -forced-idr 1 -qp %d -x264-params scenecut=0:sps-id=%d", 17+6*(l.format.Depth-8), needs.SetID)
	switch {
	case needs.Interlaced && l.Interlaced != 0:
		options += l.fields("")
	case needs.Interlaced:
		options += ":fake-interlaced=1"
	}
	return options + map[int]string{baseline: " -profile:v baseline", main: " -profile:v main"}[needs.Profile]
}

// x265Options holds as few pictures as it can, since at 4K they are most of the memory that restoring takes.
func x265Options(*look, *frame) string {
	return "-preset ultrafast -tune psnr -forced-idr 1 -x265-params qp=17:open-gop=0:scenecut=0:rc-lookahead=0:frame-threads=1:repeat-headers=1:info=0:log-level=error:pools=" + threads
}

const mpegQuality = "-qmin 1 -q:v 1 -strict unofficial -sc_threshold 1000000000"

func mpeg2Options(l *look, key *frame) string {
	// An interlaced sequence has an even number of rows of macroblocks, even in its whole frames.
	if oddRows := (l.Height+15)/16%2 == 1; key.MPEG2Interlaced() && (l.Interlaced != 0 || oddRows) {
		return mpegQuality + l.fields("")
	}
	return mpegQuality
}

func mpeg4Options(l *look, _ *frame) string {
	var across, down uint16
	if _, err := fmt.Sscanf(l.Aspect, "%d:%d", &across, &down); err != nil || down == 0 {
		across, down = 1, 1
	}
	aspect := fmt.Sprintf("setsar=%d/%d:max=255", across, down)
	if l.Interlaced != 0 {
		return mpegQuality + l.fields(aspect+",")
	}
	return mpegQuality + " -vf " + aspect
}

// fields is the options that encode interlaced frames, after some filters.
func (l *look) fields(filters string) string {
	first := "bff"
	if l.TopFirst != 0 {
		first = "tff"
	}
	return " -flags +ildct+ilme -vf " + filters + "setfield=" + first
}

var tagName = regexp.MustCompile(`^[a-z][a-z0-9-]*$`)

// tagged adds the track's colour description to the options of a codec whose key frames repeat it. The pictures get it
// as well as the encoder: from release 7 on, ffmpeg converts them where the two differ.
func tagged(options string) func(*look, *frame) string {
	return func(l *look, _ *frame) string {
		all, filter := options, "setparams=field_mode=prog"
		for _, tag := range []struct{ option, parameter, value string }{
			{"color_range", "range", l.Range}, {"colorspace", "colorspace", l.Space},
			{"color_trc", "color_trc", l.Transfer}, {"color_primaries", "color_primaries", l.Primaries},
			{"chroma_sample_location", "", l.Chroma},
		} {
			if !tagName.MatchString(tag.value) || slices.Contains([]string{"unknown", "unspecified", "reserved", "gbr"}, tag.value) {
				continue
			}
			if tag.parameter != "" {
				filter += ":" + tag.parameter + "=" + tag.value
			}
			// The option spells two names otherwise than ffprobe and the filter do.
			if gamma := map[string]string{"bt470m": "gamma22", "bt470bg": "gamma28"}[tag.value]; gamma != "" && tag.option == "color_trc" {
				tag.value = gamma
			}
			all += " -" + tag.option + " " + tag.value
		}
		return all + " -vf " + filter
	}
}
