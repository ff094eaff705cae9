package restore

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"

	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
	"github.com/apprfs/apprfs/internal/video/restore/remux"
	"github.com/apprfs/apprfs/internal/video/restore/syntax"
)

// splicer rewrites one track. It works in spans: a key frame and the frames shown between it and the next. A span with
// no loss is copied, and so are the key frame and the intact start of one with a loss. The rest is gathered into batches,
// decoded, redrawn and encoded again.
//
// New frames are not reordered, so they take the places of the old ones in the order that they are shown.
type splicer struct {
	tools   *Tools
	video   Video
	track   int
	guide   *guide
	caveats *Caveats
	reached func(off int64)

	reader gopReader
	yield  func(remux.Edit) bool
	held   *gop     // until the next one is known
	places []*frame // that have yet to be filled, in decoding order
	batch  batch
	look   *look // of the last shape
	shape  string

	redrawn  bool // the span before was
	reorders bool // some frame has been shown out of order
	found    bool // some loss has been
}

// edits yields what takes the place of each of the track's samples.
func (s *splicer) edits(ctx context.Context) iter.Seq2[remux.Edit, error] {
	return func(yield func(remux.Edit, error) bool) {
		defer s.guide.close()
		s.yield = func(e remux.Edit) bool { return yield(e, nil) }
		if err := s.run(ctx); err != nil && !errors.Is(err, errEnough) {
			yield(remux.Edit{}, err)
		}
	}
}

func (s *splicer) run(ctx context.Context) error {
	s.reader.clock.container = s.video.Container
	s.reader.visit = func(next *gop) error { return s.advance(ctx, next) }
	err := s.video.eachSample(ctx, nil, func(sample framemap.Sample) error {
		if sample.Track.Number != s.track {
			return nil
		}
		return s.reader.add(sample)
	})
	if err != nil {
		return err
	} else if err := s.reader.flush(); err != nil {
		return err
	} else if err := s.advance(ctx, nil); err != nil {
		return err
	} else if !s.found {
		return fmt.Errorf("%w: none of the lost frames is in it", ErrUnsupported)
	}
	return s.flush(ctx)
}

// advance takes the next GOP, or nil at the end, and deals with the one before.
func (s *splicer) advance(ctx context.Context, next *gop) error {
	g := s.held
	if s.held = next; next != nil {
		s.places = append(s.places, next.frames...)
		s.reorders = s.reorders || !slices.IsSortedFunc(next.frames, byRank)
		s.found = s.found || anyLost(next.frames)
	}
	switch {
	case g == nil:
		return nil
	case g.key().Key && next != nil && !next.key().Key:
		return s.span(ctx, g, nil)
	case g.key().Key:
		return s.span(ctx, g, next)
	case s.redrawn || anyLost(g.frames):
		return fmt.Errorf("%w: it goes over %d MiB without a key frame", ErrUnsupported, maxGOP>>20)
	}
	return s.write(s.copies(g.frames)...)
}

func byRank(a, b *frame) int { return cmp.Compare(a.rank, b.rank) }

// span copies the span that starts with g's key frame, or adds it to the batch. next is nil if no key frame follows.
func (s *splicer) span(ctx context.Context, g, next *gop) error {
	leading, trailing := g.split()
	var closing []*frame
	if next != nil {
		closing, _ = next.split()
	}
	key, rest, enters := s.copies(g.frames[:1])[0], g.frames[1:], true
	if s.redrawn { // and with it the leading frames
		rest = trailing
		key.data, enters = s.reader.syntax.Enter(g.key().Picture, len(leading) > 0)
	}
	damaged := anyLost(trailing) || anyLost(closing)
	s.redrawn = damaged || !enters
	if !s.redrawn || s.batch.full(s.tools.memory()) || g.key().Shape() != s.shape {
		if err := s.flush(ctx); err != nil {
			return err
		}
	}
	if !s.redrawn {
		return s.write(append([]output{key}, s.copies(rest)...)...)
	}
	if err := s.learnLook(ctx, g.key()); err != nil {
		return err
	}
	var kept []output
	if enters {
		n := intact(g.key(), rest, closing)
		kept, rest = append([]output{key}, s.copies(rest[:n])...), rest[n:]
	} else {
		rest = append(g.frames[:1:1], rest...)
	}
	if !damaged {
		*s.caveats |= RecodedGOPs
	}
	s.batch.decode(g, next)
	s.batch.plan(g.key(), kept, slices.Concat(rest, closing))
	if len(closing) > 0 && s.reader.codec.headsGroups {
		s.batch.restart(len(closing), &next.key().Picture)
	}
	return nil
}

// intact returns how many of the frames after a key frame can be copied: no loss is among them, and they are shown before
// all the others.
func intact(key *frame, rest, closing []*frame) int {
	all := slices.Concat(rest, closing)
	earliest := make([]int64, len(all)+1) // from each frame on
	earliest[len(all)] = math.MaxInt64
	for i, f := range slices.Backward(all) {
		earliest[i] = min(earliest[i+1], f.rank)
	}
	kept, latest := 0, key.rank
	for i := 0; i < len(rest) && rest[i].loss == nil; i++ {
		if latest = max(latest, rest[i].rank); latest < earliest[i+1] {
			kept = i + 1
		}
	}
	return kept
}

func (s *splicer) learnLook(ctx context.Context, key *frame) (err error) {
	if s.look != nil && key.Shape() == s.shape {
		return nil
	}
	if encoder := s.reader.codec.encoder; !s.tools.has(encoder) {
		return fmt.Errorf("%w: it needs an ffmpeg that was built with %s", ErrUnsupported, encoder)
	}
	s.shape = key.Shape()
	s.look, err = s.tools.probe(ctx, s.reader.codec, s.reader.syntax.Feed(key.Picture))
	return err
}

func (s *splicer) flush(ctx context.Context) error {
	b := s.batch
	s.batch = batch{}
	if len(b.outputs) == 0 {
		return nil
	}
	return s.redo(ctx, &b)
}

// output is a frame of the restored track.
type output struct {
	*frame
	// data is empty for a frame that is left out, and for a new one until it has been encoded.
	data []byte
	// after is set for a new frame. It is the key frame of its span.
	after *frame
	// leads is set for the first new frame that replaces one of a key frame's leading frames.
	leads *syntax.Picture
}

func (s *splicer) copies(frames []*frame) []output {
	outputs := make([]output, len(frames))
	for i, f := range frames {
		outputs[i] = output{frame: f, data: s.reader.syntax.Copy(f.Picture)}
	}
	return outputs
}

// write puts frames in the next places.
func (s *splicer) write(outputs ...output) error {
	for _, o := range outputs {
		place := s.places[0]
		s.places[0], s.places = nil, s.places[1:]
		if o.unpacked {
			*s.caveats |= Unpacked
		}
		for i := range place.samples {
			if !s.yield(o.edit(place, i)) {
				return errEnough
			}
		}
		s.reached(place.source.End)
	}
	return nil
}

// edit returns that for one of the samples of a place. The first takes all of the frame.
func (o output) edit(place *frame, sample int) remux.Edit {
	slot := place.samples[sample]
	e := remux.Edit{Slot: slot, From: slot, Data: slot.Data, Timed: slot.Timed, PTS: slot.PTS, DTS: slot.DTS}
	moved := o.frame != place || o.after != nil
	switch {
	case !slot.Picture || !moved && !o.unpacked && bytes.Equal(o.data, o.Data):
	case sample > 0:
		e.Changed, e.Data = true, nil
	case moved:
		e = remux.Edit{
			Slot: slot, From: o.source, Data: o.data, Changed: true, Redrawn: o.after != nil,
			Timed: o.timed, PTS: o.pts, DTS: place.dts,
		}
	default:
		e.Changed, e.From, e.Data = true, o.source, o.data
	}
	return e
}
