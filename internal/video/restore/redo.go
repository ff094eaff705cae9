package restore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/apprfs/apprfs/internal/video/restore/redraw"
)

// redo decodes a batch, redraws what is not exact, and writes it all as new packets.
func (s *splicer) redo(ctx context.Context, b batch) error {
	tr := s.track
	load := work{pixels: tr.Width * tr.Height, frames: int64(len(b.frames))}
	if !tr.src.timed() {
		// The decoder must not see a frame shown before it is decoded, nor mistake these times for the right ones.
		for i := range b.packets {
			b.packets[i].dts = b.packets[0].pts + tick(i-len(b.packets)-64)
		}
	}
	decoder, err := s.tools.start(ctx, command{
		doing: "decode the damaged frames", work: load, feed: tr.feedOf(b.packets),
		args: tr.decoding(tr.Width, tr.Height, tr.PixFmt, ""),
	})
	if err != nil {
		return err
	}
	defer decoder.stop()

	var mu sync.Mutex
	var sent []packet // the times of the pictures that the encoder has yet to answer
	encoder, err := s.tools.start(ctx, command{
		doing: "encode the restored frames", work: load, args: tr.encoding(b.longest),
		feed: func(w io.Writer) error {
			return s.draw(ctx, b, decoder, func(p packet) error {
				mu.Lock()
				sent = append(sent, packet{dts: p.dts, pts: p.pts, length: p.length})
				mu.Unlock()
				_, err := w.Write(p.data)
				return err
			})
		},
	})
	if err != nil {
		return err
	}
	defer encoder.stop()
	for done := 0; ; done++ {
		p, err := encoder.next()
		mu.Lock()
		waiting := sent[done:]
		mu.Unlock()
		switch ended := errors.Is(err, io.EOF); {
		case err != nil && !ended:
			return err
		case ended != (len(waiting) == 0):
			return fmt.Errorf("%s did not make one packet of each picture", tr.codec.encoder)
		case ended:
			return nil
		}
		if p.key && tr.Reorders > 0 && tr.codec.delay != nil {
			tr.codec.delay(p.data)
		}
		p.dts, p.pts, p.length = waiting[0].dts, waiting[0].pts, waiting[0].length
		if err := s.write(p); err != nil {
			return err
		}
		s.progress(1)
	}
}

// encoding is the arguments that encode raw pictures from standard input as the track is.
func (t *track) encoding(keyEvery int) []string {
	aspect := parseRatio(t.Aspect)
	args := words("-protocol_whitelist pipe -f rawvideo -pix_fmt %s -s %dx%d -framerate %s -i pipe:0 -map 0:0 -vf setsar=%d/%d:max=65535",
		t.PixFmt, t.Width, t.Height, t.rate, aspect.num, max(aspect.den, 1))
	if order := t.interlacing(); order != "" && t.Codec != "hevc" {
		args[len(args)-1] += ",setfield=" + order
		args = append(args, "-flags", "+ildct+ilme")
	}
	args = append(args, words("-fps_mode passthrough -c:v %s -threads %s -bf 0 -g %d", t.codec.encoder, threads, min(max(keyEvery, 12), 300))...)
	return slices.Concat(args, t.codec.options(t.format.Depth), t.colourTags(""), listed)
}

// interlacing says which field comes first, or is "" for whole frames.
func (t *track) interlacing() string {
	return map[string]string{"tt": "tff", "tb": "tff", "bb": "bff", "bt": "bff"}[t.FieldOrder]
}

// draw passes emit the pictures of a batch in the order they are shown.
func (s *splicer) draw(ctx context.Context, b batch, decoder *process, emit func(packet) error) error {
	slots := b.slots
	times := make([]packet, len(b.frames))
	for i, f := range b.frames {
		if !f.anchorOnly {
			times[i] = packet{dts: slots[0], pts: f.pts, length: f.length}
			slots = slots[1:]
			if s.track.src.timed() {
				times[i].dts = min(times[i].dts, f.pts)
			}
		}
	}
	put := func(i int, data []byte) error {
		p := times[i]
		p.data = data
		return emit(p)
	}

	painter, canvas := redraw.NewPainter(s.track.format), make([]byte, s.track.format.Bytes())
	var before redraw.Anchor
	var waiting []redraw.Frame
	held := 0
	paint := func(after *redraw.Anchor) error {
		if len(waiting) > 0 {
			painter.Begin(before, after)
		}
		for _, f := range waiting {
			if err := ctx.Err(); err != nil {
				return err
			}
			painter.Draw(canvas, f)
			if err := put(f.Index, canvas); err != nil {
				return err
			}
		}
		waiting, held = nil, 0
		return nil
	}

	pictures := pictureReader{decoder: decoder, size: len(canvas), ahead: packet{pts: noTime}}
	for i, f := range b.frames {
		data, err := pictures.at(f.pts)
		if err != nil {
			return err
		}
		exact := !f.lost && f.broken == 0
		switch {
		case i == 0 && data == nil:
			return fmt.Errorf("%w: the key frame at %.1f s does not decode", ErrUnsupported, float64(f.pts)*s.track.base.float())
		case exact && data == nil && !f.key:
			// Such a packet was never a picture of its own: a second field, or a hidden frame.
		case exact && data != nil:
			after := redraw.Anchor{Index: i, Data: data, Sketch: s.guide.at(ctx, f.pts)}
			if err = paint(&after); err == nil && !f.anchorOnly {
				err = put(i, data)
			}
			before = after
		case !f.anchorOnly:
			next := redraw.Frame{Index: i, Sketch: s.guide.at(ctx, f.pts)}
			if s.worthKeeping(f, next.Sketch) {
				next.Decoded = data
			}
			waiting = append(waiting, next)
			// Frames wait for the next exact one, to be drawn from that as well.
			held += len(next.Decoded) + len(next.Sketch.Data)
			if held > s.tools.memory() {
				err = paint(nil)
			}
		}
		if err != nil {
			return err
		}
	}
	return paint(nil)
}

// worthKeeping reports whether what the decoder made of an inexact frame is of use. A sketch shows which parts
// are right; without one, it is trusted only while it rests on few stand-ins.
func (s *splicer) worthKeeping(f frame, sketch redraw.Sketch) bool {
	const fewStandIns = 3
	if f.lost && !f.partial {
		return false
	}
	return sketch.Data != nil || f.broken == 0 || s.track.codec.standsIn && f.broken <= fewStandIns
}

// pictureReader picks pictures from a decoder by time, going forwards.
type pictureReader struct {
	decoder *process
	size    int
	ahead   packet
	ended   bool
}

// at returns nil if the decoder made no picture for that time.
func (r *pictureReader) at(pts tick) ([]byte, error) {
	for !r.ended && r.ahead.pts < pts {
		p, err := r.decoder.next()
		r.ahead = p
		r.ended = err != nil
		if unlessEOF(err) != nil {
			return nil, err
		}
	}
	if r.ahead.pts != pts || len(r.ahead.data) != r.size {
		return nil, nil
	}
	return r.ahead.data, nil
}
