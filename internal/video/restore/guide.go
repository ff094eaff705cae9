package restore

import (
	"context"
	"io"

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

	format  redraw.Format // of the open segment
	times   []tick        // of its pictures that have yet to be read
	decoder *process      // nil if none is open

	// before and after are the last two pictures that were read.
	before, after timedPicture
}

type timedPicture struct {
	redraw.Sketch
	time tick
}

// at returns the picture that is nearest to a frame's time. For a frame that the sketch leaves out, it draws one from
// those on each side.
func (g *guide) at(ctx context.Context, f times) redraw.Sketch {
	reach := 5 * f.slack // two frames, and a bit
	for (g.after.Data == nil || g.after.time < f.time) && g.read(ctx, f.time-reach, f.time+reach) {
	}
	nearest := g.after
	if g.before.Data != nil && f.time-g.before.time < abs(nearest.time-f.time) {
		nearest = g.before
	}
	switch off := abs(nearest.time - f.time); {
	case off > reach:
		return redraw.Sketch{}
	case off <= f.slack || g.before.Format != g.after.Format || f.time-g.before.time > reach || f.time < g.before.time ||
		g.after.time < f.time || g.after.time-f.time > reach:
		return nearest.Sketch
	}
	const steps = 64
	between := redraw.Sketch{Format: g.after.Format, Data: make([]byte, len(g.after.Data))}
	painter := redraw.NewPainter(between.Format)
	painter.Begin(redraw.Anchor{Data: g.before.Data}, &redraw.Anchor{Index: steps, Data: g.after.Data})
	painter.Draw(between.Data, redraw.Frame{Index: int(steps * (f.time - g.before.time) / (g.after.time - g.before.time))})
	return between
}

// read moves on by one picture, passing over the segments that end before one time. It reports false if the next starts
// after another, or there is none.
func (g *guide) read(ctx context.Context, from, to tick) bool {
	for g.decoder == nil || len(g.times) == 0 || g.times[len(g.times)-1] < from {
		g.close()
		if g.sketch == nil || g.next >= g.sketch.Size() {
			return false
		}
		p, err := placeAt(g.sketch, g.next)
		if err != nil {
			g.sketch = nil
		}
		if err != nil || p.first > to {
			return false
		}
		if g.next += p.size; p.last >= from {
			g.open(ctx, p)
		}
	}
	p := timedPicture{redraw.Sketch{Format: g.format, Data: make([]byte, g.format.Bytes())}, g.times[0]}
	g.times = g.times[1:]
	if _, err := io.ReadFull(g.decoder.stdout, p.Data); err != nil {
		g.close()
	} else {
		g.before, g.after = g.after, p
	}
	return true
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
		g.format, g.times, g.decoder = f, seg.times, decoder
	}
}

func (g *guide) close() {
	if g.decoder != nil {
		g.decoder.stop()
		g.decoder = nil
	}
}
