package restore

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
	"github.com/apprfs/apprfs/internal/video/restore/syntax"
)

// maxGOP is the most bytes of a track that are taken as one GOP.
const maxGOP = 256 << 20

// frame is one coded picture of a track.
type frame struct {
	syntax.Picture
	// samples are its place in the file: its own, that of its second field if it has one, and any that follow with no
	// picture.
	samples []framemap.Sample
	// source is the first of them, unless frames are packed and this one came in an earlier sample.
	source   framemap.Sample
	unpacked bool
	loss     *Lost // set if it stands in for a lost frame

	times
}

// gop is a key frame and the frames up to the next, in decoding order. What comes before a track's first key frame, or
// after maxGOP bytes, is a gop with no key frame.
type gop struct {
	frames []*frame
	// began is the clock as it was before this GOP.
	began clock
}

func (g *gop) key() *frame { return g.frames[0] }

// split returns the frames that are shown before the key frame, and so need the last GOP too, and those after it.
func (g *gop) split() (leading, trailing []*frame) {
	for _, f := range g.frames[1:] {
		if f.rank < g.key().rank {
			leading = append(leading, f)
		} else {
			trailing = append(trailing, f)
		}
	}
	return leading, trailing
}

func anyLost(frames []*frame) bool {
	return slices.ContainsFunc(frames, func(f *frame) bool { return f.loss != nil })
}

// eachSample passes visit the samples of all video tracks, until it fails.
func (v Video) eachSample(ctx context.Context, from classify.Bookmark, visit func(framemap.Sample) error) error {
	var stopped error
	err := classify.Samples(v.Content, v.Content.Size(), from, func(s framemap.Sample) bool {
		if stopped = context.Cause(ctx); stopped == nil {
			stopped = visit(s)
		}
		return stopped == nil
	})
	return errors.Join(err, stopped)
}

// gopReader gathers the samples of one track into frames, and those into GOPs.
type gopReader struct {
	losses losses
	clock  clock
	visit  func(*gop) error

	codec    *codec
	syntax   syntax.Codec
	unpacker syntax.Unpacker
	frames   []*frame
	size     int
	halfDone bool // the last frame has only its first field
}

// add takes the track's next sample.
func (r *gopReader) add(s framemap.Sample) error {
	kind := s.Track.Setup.Codec
	if r.codec == nil {
		r.codec, r.syntax = codecs[kind], syntax.New(kind)
	}
	if r.codec == nil || r.codec != codecs[kind] {
		return fmt.Errorf("%w: its codec changes at byte %d", ErrUnsupported, s.Off)
	}
	source := s
	if kind == bitstream.MPEG4 {
		source = r.unpacker.Unpack(s)
		source.Stamps = s.Stamps
	}
	picture, loss := r.syntax.Read(source), r.losses.within(source.Range)
	// A stand-in may be no more than padding, or say that it is not to be shown.
	s.Picture = s.Picture || loss != nil
	picture.Hidden = picture.Hidden && loss == nil || !s.Picture

	if len(r.frames) > 0 && (!s.Picture || s.Field && r.halfDone) {
		r.extend(r.frames[len(r.frames)-1], s, loss)
		return nil
	}
	if picture.Key || r.size > maxGOP {
		if err := r.flush(); err != nil {
			return err
		}
	}
	unpacked := source.Off != s.Off || len(source.Data) != len(s.Data)
	r.frames = append(r.frames, &frame{Picture: picture, samples: []framemap.Sample{s}, source: source, unpacked: unpacked, loss: loss})
	const overhead = 512
	r.size += len(s.Data) + overhead
	r.halfDone = s.Field
	return nil
}

// extend gives f its second field, or a sample with no picture.
func (r *gopReader) extend(f *frame, s framemap.Sample, loss *Lost) {
	f.samples = append(f.samples, s)
	r.size += len(s.Data)
	if !s.Picture {
		return
	}
	f.Data, r.halfDone = slices.Concat(f.Data, s.Data), false
	if f.loss == nil && loss == nil {
		return
	}
	var both Lost
	for _, field := range []*Lost{f.loss, loss} {
		both.Partial = both.Partial || field == nil || field.Partial
		both.Referenced = both.Referenced || field != nil && field.Referenced
	}
	f.loss = &both
}

// flush passes on the GOP in progress.
func (r *gopReader) flush() error {
	if len(r.frames) == 0 {
		return nil
	}
	g := &gop{frames: r.frames, began: r.clock}
	r.frames, r.size = nil, 0
	r.clock.place(g.frames)
	if r.codec.hides {
		findHidden(g.frames)
	}
	return r.visit(g)
}

// findHidden marks the lost frames that were never shown, which their stand-ins no longer say. Muxers put such a frame
// at the time of a neighbour, or very near it.
func findHidden(frames []*frame) {
	for i, f := range frames {
		if f.loss == nil || !f.timed || i == 0 {
			continue
		}
		near := func(other *frame) bool { return !other.Hidden && 4*tick(abs(other.pts-f.pts)) < f.slack }
		f.Hidden = i+1 < len(frames) && near(frames[i+1]) || near(frames[i-1])
	}
}

func abs[T ~int | ~int64](v T) T { return max(v, -v) }
