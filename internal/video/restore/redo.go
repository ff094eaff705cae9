package restore

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/apprfs/apprfs/internal/video/restore/redraw"
	"github.com/apprfs/apprfs/internal/video/restore/syntax"
)

// redo decodes a batch, redraws what is not exact, and writes it out with the new frames.
func (s *splicer) redo(ctx context.Context, b *batch) error {
	if b.fresh == 0 {
		return s.write(b.outputs...)
	}
	codec := s.reader.codec
	load := work{pixels: s.look.pixels(), frames: int64(len(b.shown))}
	decoder, err := s.tools.start(ctx, command{
		doing: "decode the damaged frames", work: load, args: codec.decode("", "null"),
		feed: func(w io.Writer) error { return s.reader.feed(&feed{w: w, codec: codec}, b.feed) },
	})
	if err != nil {
		return err
	}
	defer decoder.stop()
	d := drawing{
		format: s.look.format, guide: s.guide, standsIn: codec.standsIn, memory: s.tools.memory(),
		pictures: pictureReader{decoder: decoder, size: s.look.format.Bytes(), ahead: packet{rank: -1}},
	}
	encoder, err := s.tools.start(ctx, command{
		doing: "encode the restored frames", work: load, args: codec.encoding(s.look, b.feed[0], b.starts),
		feed: func(w io.Writer) error { return d.draw(ctx, b.shown, w) },
	})
	if err != nil {
		return err
	}
	defer encoder.stop()
	s.noteCaveats(b)
	for _, o := range b.outputs {
		if o.after != nil {
			if o.data, err = s.nextFrame(encoder, o); err != nil {
				return err
			}
		}
		if err := s.write(o); err != nil {
			return err
		}
	}
	if _, err = encoder.next(); err == nil {
		return fmt.Errorf("%s made more packets than it had pictures", codec.encoder)
	}
	return unlessEOF(err)
}

// nextFrame returns the encoder's next packet, as the sample that replaces o.
func (s *splicer) nextFrame(encoder *process, o output) ([]byte, error) {
	p, err := encoder.next()
	if errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("%s made fewer packets than it had pictures", s.reader.codec.encoder)
	} else if err != nil {
		return nil, err
	}
	data, err := s.reader.syntax.Fit(p.data, syntax.Place{Old: o.Picture, Key: o.after.Picture, Leads: o.leads, First: p.key, Reorders: s.reorders})
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUnsupported, err)
	}
	return data, nil
}

func (s *splicer) noteCaveats(b *batch) {
	for _, f := range b.shown {
		if f.fresh && f.exact() {
			*s.caveats |= Recoded
		}
		if f.fresh && f.Layered() {
			*s.caveats |= LayerDropped
		}
	}
}

// feed writes frames for a decoder.
func (r *gopReader) feed(to *feed, frames []*frame) error {
	for _, f := range frames {
		if data := r.syntax.Feed(f.Picture); len(data) > 0 {
			if err := to.write(packet{rank: f.rank, key: f.Key, data: data}); err != nil {
				return err
			}
		}
	}
	return nil
}

// drawing makes the pictures of one batch.
type drawing struct {
	format   redraw.Format
	guide    *guide
	pictures pictureReader
	standsIn bool
	memory   int // for the frames that wait
}

// draw writes the pictures of the frames that are encoded again.
func (d *drawing) draw(ctx context.Context, frames []shown, w io.Writer) error {
	painter, canvas := redraw.NewPainter(d.format), make([]byte, d.format.Bytes())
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
			d.pictures.recycle(f.Decoded)
			if _, err := w.Write(canvas); err != nil {
				return err
			}
		}
		waiting, held = nil, 0
		return nil
	}

	for i, f := range frames {
		data, err := d.pictures.at(f.rank)
		switch {
		case err != nil:
		case i == 0 && data == nil:
			err = fmt.Errorf("%w: the key frame at byte %d does not decode", ErrUnsupported, f.source.Off)
		case f.exact() && data != nil:
			after := redraw.Anchor{Index: i, Data: data, Sketch: d.guide.at(ctx, f.times)}
			if err = paint(&after); err == nil && f.fresh {
				_, err = w.Write(data)
			}
			d.pictures.recycle(before.Data)
			before = after
		case f.fresh:
			next := redraw.Frame{Index: i, Sketch: d.guide.at(ctx, f.times)}
			if d.worthKeeping(f, next.Sketch) {
				next.Decoded = data
			} else {
				d.pictures.recycle(data)
			}
			waiting = append(waiting, next)
			// Frames wait for the next exact one, to be drawn from that as well.
			held += len(next.Decoded) + len(next.Sketch.Data)
			if held+len(next.Decoded) > d.memory {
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
func (d *drawing) worthKeeping(f shown, sketch redraw.Sketch) bool {
	const fewStandIns = 3
	if f.loss != nil && !f.loss.Partial {
		return false
	}
	return sketch.Data != nil || f.broken == 0 || d.standsIn && f.broken <= fewStandIns
}

// pictureReader picks pictures from a decoder by rank, going forwards.
type pictureReader struct {
	decoder *process
	size    int
	ahead   packet
	ended   bool
}

// at returns nil if the decoder made no picture of that frame.
func (r *pictureReader) at(rank int64) ([]byte, error) {
	for !r.ended && r.ahead.rank < rank {
		r.recycle(r.ahead.data)
		p, err := r.decoder.next()
		r.ahead, r.ended = p, err != nil
		if unlessEOF(err) != nil {
			return nil, err
		}
	}
	if r.ahead.rank != rank || len(r.ahead.data) != r.size {
		return nil, nil
	}
	data := r.ahead.data
	r.ahead.data = nil
	return data, nil
}

// recycle takes back a picture, or nil.
func (r *pictureReader) recycle(data []byte) {
	if data != nil {
		r.decoder.spare = append(r.decoder.spare, data)
	}
}
