package restore

import (
	"context"
	"fmt"
	"io"
	"math"

	"github.com/apprfs/apprfs/internal/video/bitstream"
)

// The range of x264's rate factor for sketches. Below it, bits go into detail that enlarging blurs anyway.
const finestCRF, roughestCRF = 14, 51

// fit is the bytes that a segment should take. own is the share of its frames.
type fit struct{ own, least, aim, most int }

func (f fit) less(n int) fit { return fit{f.own - n, f.least - n, f.aim - n, f.most - n} }

// tight asks for nearly all that may be taken.
func (f fit) tight() fit { return fit{f.own, f.most * 19 / 20, f.most, f.most} }

// purse shares out what a sketch may still take among the segments to come.
type purse struct {
	rate  float64 // for each byte of video
	left  int
	saved float64 // bytes that earlier segments could have taken, or if negative, took beyond their share
}

// fit is that of the segment for so many bytes of video. It is as loose as it can be, since a miss costs another encoding.
func (p *purse) fit(bytes int64, last bool) fit {
	own, left, saved := p.rate*float64(bytes), min(p.left, maxSegmentBytes), p.saved
	p.saved += own
	if last {
		// The container's own bytes have a share too, which no frame has claimed.
		most := min(int(2*own+max(saved, 0)), left)
		return fit{int(own), most * 3 / 4, most * 15 / 16, most}
	}
	// The next few segments make up for a miss, and the share of a quiet stretch is saved for a busy one.
	few := min(max(float64(left)/max(own, 1), 1), 3)
	aim := min(int(max(own+saved/few, own/2)), left)
	return fit{int(own), aim * 2 / 3, aim, min(aim*3/2, aim+(left-aim)/4)}
}

func (p *purse) spend(bytes int) {
	p.left -= bytes
	p.saved -= float64(bytes)
}

// encodeWithin returns the pictures as packed H.264 of at most f.most bytes, or nil if none fits.
// It searches for a rate factor because x264's two passes need a directory, which the sandbox does not have.
func (s *sketcher) encodeWithin(ctx context.Context, pictures []picture, f fit) ([]byte, error) {
	// Even a frame that repeats the last one takes this many bytes.
	const leastFrame = 3
	if f.aim < leastFrame*len(pictures) {
		return nil, nil
	}
	// The size falls by a factor of e in about this many steps.
	const usualSteps = 7
	within := func(crf float64) float64 { return min(max(crf, finestCRF), roughestCRF) }
	aim, own := math.Log(float64(f.aim)), math.Log(float64(max(f.own, 1)))
	if s.crf == 0 {
		const usualCRF, usualBytes = 25, 0.0125 // for each pixel
		s.crf = usualCRF - usualSteps*(own-math.Log(usualBytes*float64(len(pictures)*s.Cursor.format.Width*s.Cursor.format.Height)))
	}
	var best []byte
	var lastCRF, lastSize float64
	crf := within(s.crf + usualSteps*(own-aim))
	for try := 1; ; try++ {
		video, err := s.encode(ctx, pictures, crf)
		if err != nil {
			return nil, err
		}
		if len(video) <= f.most && len(video) > len(best) {
			best = video
		}
		steps, size := float64(usualSteps), math.Log(float64(len(video)))
		if try > 1 && size != lastSize {
			steps = min(max((crf-lastCRF)/(lastSize-size), 4), 25)
		}
		s.crf = within(crf + usualSteps*(size-own))
		lastCRF, lastSize, crf = crf, size, within(crf+steps*(size-aim+0.015*float64(try)))
		if len(best) > f.least || best != nil && try >= 3 || crf == lastCRF || try == 6 {
			return best, nil
		}
	}
}

// options is what pays best in x264 at a few dozen bytes a frame. Left to choose, it would use fewer B frames,
// which costs over a decibel. Small pictures leave time for more effort.
func (s *sketcher) options() string {
	effort := "subme=9:trellis=2:ref=4"
	if s.Cursor.large() {
		effort = "subme=4:trellis=0:ref=1:me=dia:partitions=i4x4,i8x8,p8x8"
	} else if s.Cursor.format.Width*s.Cursor.format.Height > 320*180 {
		effort = "subme=6:trellis=1:ref=2"
	}
	return fmt.Sprintf("keyint=infinite:bframes=%d:b-adapt=0:weightp=0:direct=auto:%s", sketchRhythm-1, effort)
}

func (s *sketcher) encode(ctx context.Context, pictures []picture, crf float64) ([]byte, error) {
	video, err := s.tools.output(ctx, command{
		doing: "encode the sketch",
		args: words("-protocol_whitelist pipe -f rawvideo -pix_fmt yuv420p -s %dx%d -i pipe:0 -c:v libx264 -threads %s "+
			"-preset medium -tune psnr -crf %.2f -x264-params %s -bsf filter_units=remove_types=%d -f h264 pipe:1",
			s.Cursor.format.Width, s.Cursor.format.Height, threads, crf, s.options(), bitstream.H264SEI),
		work: work{pixels: s.Cursor.format.Width * s.Cursor.format.Height, frames: int64(len(pictures))},
		feed: func(w io.Writer) error {
			for _, p := range pictures {
				if _, err := w.Write(p.data); err != nil {
					return err
				}
			}
			return nil
		},
	}, 4*maxSegmentBytes)
	return pack(video), err
}
