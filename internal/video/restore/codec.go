package restore

import (
	"bytes"
	"iter"
	"regexp"
	"slices"
)

// codec says how new frames are spliced into a stream. Packets carry their own parameter sets throughout, so that
// frames from two encoders can follow each other.
type codec struct {
	fourcc  string
	mp4Tag  string // the sample entry that allows parameter sets among the frames
	filter  string // puts the stream's parameter sets before each key frame
	encoder string
	// options are for a quality of about 45 dB and no reordering, so that packets come out as frames went in.
	options func(depth int) []string
	// closed reports whether no frame after this key frame needs one before it.
	closed func(key []byte) bool
	// enter makes a key frame fit to follow new frames, given that its leading frames are dropped.
	enter func(key []byte, hasLeading bool) ([]byte, bool)
	// delay, if set, marks a new key frame as part of a stream that reorders its frames.
	delay func(key []byte)
	// hides means that a packet may hold a frame that is not shown.
	hides bool
	// whole means that a GOP is not cut short, as a packet may carry a part of the next frame.
	whole bool
	// standsIn means that concealment leaves valid references, so that later frames decode to something useful.
	standsIn bool
}

var codecs = map[string]*codec{
	"h264": {
		fourcc: "avc1", mp4Tag: "avc3", filter: "h264_mp4toannexb,dump_extra", encoder: "libx264", standsIn: true,
		options: func(depth int) []string {
			return words("-preset superfast -tune psnr -qp %d -x264-params sps-id=7", 17+6*(depth-8))
		},
		closed: isIDR,
		enter:  func(key []byte, hasLeading bool) ([]byte, bool) { return key, isIDR(key) && !hasLeading },
	},
	"hevc": {
		fourcc: "hev1", mp4Tag: "hev1", filter: "hevc_mp4toannexb", encoder: "libx265", standsIn: true,
		options: func(int) []string {
			return words("-preset ultrafast -tune psnr -x265-params qp=17:open-gop=0:repeat-headers=1:info=0:log-level=error:pools=%s", threads)
		},
		closed: func(key []byte) bool { return hasUnit(key, func(h byte) bool { return h>>1 == hevcIDRAlone }) },
		enter:  breakLink,
	},
	"vp8":        plain("vp08", "null", "libvpx", "-deadline realtime -cpu-used 8 -lag-in-frames 0 -auto-alt-ref 0 -qmin 2 -qmax 6 -b:v 1G"),
	"vp9":        plain("vp09", "null", "libvpx-vp9", "-deadline realtime -cpu-used 8 -row-mt 1 -lag-in-frames 0 -auto-alt-ref 0 -crf 8 -b:v 0"),
	"av1":        plain("av01", "null", "libaom-av1", "-usage realtime -cpu-used 8 -row-mt 1 -lag-in-frames 0 -crf 8 -b:v 0"),
	"mpeg2video": mpeg("m2v1", "mpeg2video", nil),
	"mpeg4":      mpeg("mp4v", "mpeg4", clearLowDelay),
}

// plain is a codec whose key frames start afresh.
func plain(fourcc, filter, encoder, options string) *codec {
	return &codec{
		hides:  fourcc == "vp08" || fourcc == "vp09",
		fourcc: fourcc, filter: filter, encoder: encoder,
		options: func(int) []string { return words("%s", options) },
		closed:  func([]byte) bool { return true },
		enter:   func(key []byte, _ bool) ([]byte, bool) { return key, true },
	}
}

func mpeg(fourcc, encoder string, delay func([]byte)) *codec {
	c := plain(fourcc, "dump_extra", encoder, "-qmin 1 -q:v 1 -strict unofficial")
	c.closed, c.delay, c.whole = func([]byte) bool { return false }, delay, true
	return c
}

// clearLowDelay edits the video object layer header that ffmpeg's MPEG-4 encoder writes. A decoder that is
// holding a frame back would drop it on meeting a low-delay header.
func clearLowDelay(key []byte) {
	at := bytes.Index(key, []byte{0, 0, 1, 0x20}) + 4
	if at < 4 || at+6 > len(key) {
		return
	}
	// 17 bits of type and version, 4 of aspect ratio (15: 16 more follow), 3 of control and chroma, then low_delay.
	header := key[at:]
	if header[2]>>3&15 == 15 {
		header = header[2:]
	}
	header[3] &^= 0x80
}

// units yields the offset of each NAL unit's first byte in an Annex B packet.
func units(packet []byte) iter.Seq[int] {
	return func(yield func(int) bool) {
		for at := 0; ; {
			i := bytes.Index(packet[at:], []byte{0, 0, 1})
			at += i + 3
			if i < 0 || at >= len(packet) || !yield(at) {
				return
			}
		}
	}
}

func hasUnit(packet []byte, wanted func(header byte) bool) bool {
	for at := range units(packet) {
		if wanted(packet[at]) {
			return true
		}
	}
	return false
}

// NAL unit types.
const (
	h264IDR      = 5
	h264SEI      = 6
	hevcBLAFirst = 16
	hevcBLAAlone = 18 // BLA_N_LP
	hevcIDRAlone = 20 // IDR_N_LP
	hevcCRA      = 21
)

func isIDR(key []byte) bool { return hasUnit(key, func(h byte) bool { return h&31 == h264IDR }) }

// breakLink turns an HEVC clean random access picture into a broken link one, which is what that type is for:
// the slices are the same, and decoders forget all that came before.
func breakLink(key []byte, _ bool) ([]byte, bool) {
	key, entry := slices.Clone(key), false
	for at := range units(key) {
		kind := key[at] >> 1
		entry = entry || kind >= hevcBLAFirst && kind <= hevcCRA
		if kind == hevcCRA {
			key[at] = key[at]&1 | hevcBLAAlone<<1
		}
	}
	return key, entry
}

var tagName = regexp.MustCompile(`^[a-z][a-z0-9-]*$`)

// colourTags is the output options that repeat the track's colour description. specifier picks the stream.
func (t *track) colourTags(specifier string) []string {
	var args []string
	for _, tag := range [][2]string{
		{"-color_range", t.Range}, {"-colorspace", t.Space}, {"-color_trc", t.Transfer},
		{"-color_primaries", t.Primaries}, {"-chroma_sample_location", t.Chroma},
	} {
		// ffprobe prints three names that ffmpeg's options spell otherwise.
		switch {
		case tag == [2]string{"-color_trc", "bt470m"}:
			tag[1] = "gamma22"
		case tag == [2]string{"-color_trc", "bt470bg"}:
			tag[1] = "gamma28"
		case tag[1] == "gbr":
			tag[1] = "rgb"
		}
		if tagName.MatchString(tag[1]) && !slices.Contains([]string{"unknown", "unspecified", "reserved"}, tag[1]) {
			args = append(args, tag[0]+specifier, tag[1])
		}
	}
	return args
}
