package restore

import (
	"context"
	"io"
	"slices"

	"github.com/apprfs/apprfs/internal/video/restore/redraw"
)

// guide looks up a track's pictures in a sketch, going forwards in time. A sketch is only a help, so whatever
// part of it cannot be read or decoded is done without.
type guide struct {
	tools  *Tools
	sketch *io.SectionReader // nil for none
	// owns reports whether a segment's stream is the track.
	owns      func(stream int) bool
	videoSize int64
	next      int64 // the first segment not yet passed

	segment segment
	decoder *process // of the segment; nil if there is none
	passed  int      // pictures that have been read from it
	picture []byte   // the last of them
}

// at returns the picture nearest to a frame's time, unless that is nearer to another frame.
func (g *guide) at(ctx context.Context, f times) redraw.Sketch {
	for g.sketch != nil && g.next < g.sketch.Size() && (g.decoder == nil || f.time > g.segment.times[len(g.segment.times)-1]) {
		p, err := placeAt(g.sketch, g.next)
		if err != nil {
			g.sketch = nil
			break
		}
		if p.first > f.time+f.slack {
			break
		}
		g.next += p.size
		if p.last >= f.time-f.slack {
			g.open(ctx, p)
		}
	}
	if g.decoder == nil {
		return redraw.Sketch{}
	}
	times := g.segment.times
	i, _ := slices.BinarySearch(times, f.time)
	if i == len(times) || i > 0 && f.time-times[i-1] < times[i]-f.time {
		i--
	}
	if abs(times[i]-f.time) > f.slack {
		return redraw.Sketch{}
	}
	for ; g.decoder != nil && g.passed <= i; g.passed++ {
		if _, err := io.ReadFull(g.decoder.stdout, g.picture); err != nil {
			g.close()
		}
	}
	if g.decoder == nil || g.passed != i+1 {
		return redraw.Sketch{}
	}
	return redraw.Sketch{Format: g.segment.format, Data: slices.Clone(g.picture)}
}

func (g *guide) open(ctx context.Context, p place) {
	g.close()
	seg, err := p.read(g.sketch)
	video, ok := unpack(seg.video)
	if err != nil || !ok || !g.owns(seg.stream) {
		return
	}
	f := seg.format
	decoder, err := g.tools.start(ctx, command{
		args: words("-threads 1 -protocol_whitelist pipe -f h264 -i pipe:0 -fps_mode passthrough -s %dx%d -pix_fmt yuv420p -f rawvideo pipe:1", f.Width, f.Height),
		work: work{pixels: f.Width * f.Height, frames: int64(len(seg.times)), bytes: g.videoSize}, // It may wait while much is copied.
		feed: func(w io.Writer) error { _, err := w.Write(video); return err },
	})
	if err == nil {
		g.segment = seg
		g.decoder = decoder
		g.passed = 0
		g.picture = make([]byte, f.Bytes())
	}
}

func (g *guide) close() {
	if g.decoder != nil {
		g.decoder.stop()
		g.decoder = nil
	}
}
