package restore

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/apprfs/apprfs/internal/video/restore/redraw"
)

// maxPixels is the largest picture that is taken on: 8K.
const maxPixels = 8192 * 4320

var demuxers = map[string]string{
	"mp4": "mov", "matroska": "matroska", "mpegts": "mpegts", "avi": "avi", "h264": "h264", "hevc": "hevc",
}

// source is a video as ffprobe sees it.
type source struct {
	Video
	size     int64
	duration time.Duration // 0 if unknown
	start    time.Duration
	streams  []stream
	head     []byte
}

type stream struct {
	Index       int
	Tag         string `json:"codec_tag"`
	Start       tick   `json:"start_pts"`
	Length      tick   `json:"duration_ts"`
	Type        string `json:"codec_type"`
	Codec       string `json:"codec_name"`
	Width       int
	Height      int
	Channels    int
	Padding     *int   `json:"initial_padding"`
	PixFmt      string `json:"pix_fmt"`
	Aspect      string `json:"sample_aspect_ratio"`
	Range       string `json:"color_range"`
	Space       string `json:"color_space"`
	Transfer    string `json:"color_transfer"`
	Primaries   string `json:"color_primaries"`
	Chroma      string `json:"chroma_location"`
	FieldOrder  string `json:"field_order"`
	MeanRate    string `json:"avg_frame_rate"`
	BaseRate    string `json:"r_frame_rate"`
	TimeBase    string `json:"time_base"`
	BitRate     string `json:"bit_rate"`
	Reorders    int    `json:"has_b_frames"`
	Disposition map[string]int
	SideData    []sideData `json:"side_data_list"`
}

type sideData struct {
	Type         string `json:"side_data_type"`
	Matrix       string `json:"displaymatrix"`
	RedX         string `json:"red_x"`
	RedY         string `json:"red_y"`
	GreenX       string `json:"green_x"`
	GreenY       string `json:"green_y"`
	BlueX        string `json:"blue_x"`
	BlueY        string `json:"blue_y"`
	WhiteX       string `json:"white_point_x"`
	WhiteY       string `json:"white_point_y"`
	MinLuminance string `json:"min_luminance"`
	MaxLuminance string `json:"max_luminance"`
	MaxContent   uint16 `json:"max_content"`
	MaxAverage   uint16 `json:"max_average"`
}

func (s stream) isVideo() bool { return s.Type == "video" && s.Disposition["attached_pic"] == 0 }

// input is the arguments that open the video, with the demuxer and protocol fixed.
func (v Video) input() []string {
	return words("-protocol_whitelist file -f %s -i file:/proc/self/fd/%d", demuxers[v.Container], videoFD)
}

// raw reports whether the video is a bare stream of frames.
func (v Video) raw() bool { return v.Container == "h264" || v.Container == "hevc" }

// timed reports whether the container says when each frame is shown.
func (v Video) timed() bool { return !v.raw() && v.Container != "avi" }

func (t *Tools) probe(ctx context.Context, v Video) (*source, error) {
	if demuxers[v.Container] == "" {
		return nil, fmt.Errorf("%w: unknown container %q", ErrUnsupported, v.Container)
	}
	if v.Content == nil {
		if info, err := v.File.Stat(); err != nil {
			return nil, err
		} else if info.Mode().IsRegular() {
			v.Content = io.NewSectionReader(v.File, 0, info.Size())
		}
	}
	if v.Content == nil || v.Content.Size() == 0 {
		return nil, fmt.Errorf("%w: it is empty or not a regular file", ErrUnsupported)
	}
	s := &source{Video: v, size: v.Content.Size(), head: make([]byte, min(v.Content.Size(), 1024))}
	if _, err := v.Content.ReadAt(s.head, 0); err != nil {
		return nil, err
	}
	args := append(words("-of json -show_streams -show_entries format=duration,start_time"), v.input()...)
	out, err := t.output(ctx, command{doing: "read the video's headers", probe: true, args: args, video: v.File, work: work{pixels: 3840 * 2160}}, 4<<20)
	if failure, ok := errors.AsType[*ToolError](err); ok && ioFailure(failure.Log) == nil {
		if strings.Contains(failure.Log, "Permission denied") {
			return nil, fmt.Errorf("the sandbox's user may not read the video: %w", os.ErrPermission)
		}
		return nil, fmt.Errorf("%w: %w", ErrUnsupported, err)
	}
	if err != nil {
		return nil, err
	}
	return s, s.parse(out)
}

func (s *source) parse(report []byte) error {
	var parsed struct {
		Streams []stream
		Format  struct {
			Duration string
			Start    string `json:"start_time"`
		}
	}
	if err := json.Unmarshal(report, &parsed); err != nil {
		return fmt.Errorf("%w: ffprobe's report: %w", ErrUnsupported, err)
	}
	s.streams = parsed.Streams
	if seconds, _ := strconv.ParseFloat(parsed.Format.Start, 64); math.Abs(seconds) < 1e9 {
		s.start = time.Duration(seconds * float64(time.Second))
	}
	if seconds, _ := strconv.ParseFloat(parsed.Format.Duration, 64); seconds > 0 && seconds < 1e8 {
		s.duration = time.Duration(seconds * float64(time.Second))
	}
	return nil
}

// muxer is the arguments that write the same kind of container, with the timestamps as they are.
func (s *source) muxer() []string {
	switch {
	case s.Container == "mp4" && bytes.Contains(s.head[:min(len(s.head), 12)], []byte("ftypqt")):
		return words("-f mov -movflags use_metadata_tags")
	case s.Container == "matroska" && bytes.Contains(s.head[:min(len(s.head), 64)], []byte("webm")):
		return words("-f webm -avoid_negative_ts disabled")
	case s.Container == "matroska":
		return words("-f matroska -avoid_negative_ts disabled -default_mode passthrough")
	case s.Container == "mpegts":
		m2ts := len(s.head) > 388 && s.head[4] == 0x47 && s.head[196] == 0x47 && s.head[388] == 0x47
		return words("-f mpegts -mpegts_copyts 1 -mpegts_m2ts_mode %t", m2ts)
	}
	return words("-f %s -strict experimental", s.Container)
}

// ratio is a positive fraction, or the zero value.
type ratio struct{ num, den int64 }

func parseRatio(s string) ratio {
	a, b, _ := strings.Cut(strings.Replace(s, ":", "/", 1), "/")
	num, errNum := strconv.ParseInt(a, 10, 32)
	den, errDen := strconv.ParseInt(b, 10, 32)
	if errNum != nil || errDen != nil || num <= 0 || den <= 0 {
		return ratio{}
	}
	return ratio{num, den}
}

func (r ratio) String() string { return fmt.Sprintf("%d/%d", r.num, r.den) }

func (r ratio) float() float64 { return float64(r.num) / float64(max(r.den, 1)) }

// tick is a time in a track's time base. In a raw stream, which has no times, it counts frames.
type tick int64

// track is a video stream that can be worked on.
type track struct {
	stream
	src    *source
	codec  *codec
	format redraw.Format
	base   ratio // seconds in a tick
	rate   ratio // frames a second, roughly
}

var planar = regexp.MustCompile(`^yuvj?(420|422|444)p(?:(10|12)le)?$`)

func (s *source) track(st stream) (*track, error) {
	t := &track{stream: st, src: s, codec: codecs[st.Codec], base: parseRatio(st.TimeBase), rate: parseRatio(st.MeanRate)}
	if t.rate.float() == 0 || t.rate.float() > 1000 {
		t.rate = parseRatio(st.BaseRate)
	}
	if t.rate.float() == 0 || t.rate.float() > 1000 {
		t.rate = ratio{25, 1}
	}
	if s.raw() {
		t.base = ratio{t.rate.den, t.rate.num}
	}
	layout := planar.FindStringSubmatch(st.PixFmt)
	switch {
	case t.codec == nil:
		return nil, fmt.Errorf("%w: its codec is %q", ErrUnsupported, st.Codec)
	case layout == nil:
		return nil, fmt.Errorf("%w: its pixel format is %q, not planar YUV", ErrUnsupported, st.PixFmt)
	case min(st.Width, st.Height) < 16 || max(st.Width, st.Height) > 16384 || st.Width*st.Height > maxPixels:
		return nil, fmt.Errorf("%w: its pictures are %dx%d; the limits are 16x16 and 8K", ErrUnsupported, st.Width, st.Height)
	case t.base.num == 0:
		return nil, fmt.Errorf("%w: its time base is %q", ErrUnsupported, st.TimeBase)
	}
	t.format = redraw.Format{Width: st.Width, Height: st.Height, Depth: 8}
	if layout[1] != "444" {
		t.format.ShiftX = 1
	}
	if layout[1] == "420" {
		t.format.ShiftY = 1
	}
	if layout[2] != "" {
		t.format.Depth, _ = strconv.Atoi(layout[2])
	}
	return t, nil
}

func (t *track) ticks(d time.Duration) tick { return tick(math.Round(d.Seconds() / t.base.float())) }

// step is the usual time from one frame to the next.
func (t *track) step() tick { return max(1, tick(math.Round(1/t.rate.float()/t.base.float()))) }

// whole is the work of getting through all of the track.
func (t *track) whole() work {
	// With no duration to go by, assume very small frames.
	frames := t.src.size / 200
	if t.src.duration > 0 {
		frames = min(t.src.size, int64(t.src.duration.Seconds()*t.rate.float()))
	}
	return work{pixels: t.Width * t.Height, frames: frames, bytes: t.src.size}
}
