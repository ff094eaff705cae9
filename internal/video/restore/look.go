package restore

import (
	"context"
	"encoding/json"
	"fmt"
	"regexp"
	"strconv"

	"github.com/apprfs/apprfs/internal/video/restore/redraw"
)

// maxPixels is the largest picture that is taken on: 8K.
const maxPixels = 8192 * 4320

// look is what ffprobe says of a decoded key frame. It holds for all frames of the same shape.
type look struct {
	Width, Height int
	PixFmt        string `json:"pix_fmt"`
	Aspect        string `json:"sample_aspect_ratio"`
	Range         string `json:"color_range"`
	Space         string `json:"color_space"`
	Transfer      string `json:"color_transfer"`
	Primaries     string `json:"color_primaries"`
	Chroma        string `json:"chroma_location"`
	Interlaced    int    `json:"interlaced_frame"`
	TopFirst      int    `json:"top_field_first"`

	format redraw.Format
}

// probe decodes a key frame, as Feed gives it.
func (t *Tools) probe(ctx context.Context, c *codec, key []byte) (*look, error) {
	report, err := t.output(ctx, command{
		doing: "decode a key frame", probe: true, work: work{pixels: maxPixels},
		args: append(words("-of json -show_frames -skip_loop_filter all"), feedInput...),
		feed: c.feedOf([]packet{{data: key, key: true}}),
	}, 1<<20)
	if err != nil {
		return nil, err
	}
	return parseLook(report)
}

var planar = regexp.MustCompile(`^yuvj?(420|422|444)p(?:(10|12)le)?$`)

func parseLook(report []byte) (*look, error) {
	var parsed struct{ Frames []look }
	if err := json.Unmarshal(report, &parsed); err != nil {
		return nil, fmt.Errorf("%w: ffprobe's report: %w", ErrUnsupported, err)
	}
	if len(parsed.Frames) == 0 {
		return nil, fmt.Errorf("%w: ffmpeg cannot decode its key frames", ErrUnsupported)
	}
	l := &parsed.Frames[0]
	layout := planar.FindStringSubmatch(l.PixFmt)
	switch {
	case layout == nil:
		return nil, fmt.Errorf("%w: its pixel format is %q, not planar YUV", ErrUnsupported, l.PixFmt)
	case min(l.Width, l.Height) < 16 || max(l.Width, l.Height) > 16384 || l.pixels() > maxPixels:
		return nil, fmt.Errorf("%w: its pictures are %dx%d; the limits are 16x16 and 8K", ErrUnsupported, l.Width, l.Height)
	}
	l.format = redraw.Format{Width: l.Width, Height: l.Height, Depth: 8}
	if layout[1] != "444" {
		l.format.ShiftX = 1
	}
	if layout[1] == "420" {
		l.format.ShiftY = 1
	}
	if layout[2] != "" {
		l.format.Depth, _ = strconv.Atoi(layout[2])
	}
	return l, nil
}

func (l *look) pixels() int { return l.Width * l.Height }
