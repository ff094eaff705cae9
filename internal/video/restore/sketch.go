package restore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"sync"

	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
	"github.com/apprfs/apprfs/internal/video/restore/redraw"
)

// SketchJob is a video to sketch.
type SketchJob struct {
	Video     Video
	Allowance Allowance
	// Have is the part of the sketch that is stored, or nil.
	Have *io.SectionReader
	// Cursor may be nil. Sketch moves it on with each segment. One that fits Have saves reading the video from its start.
	Cursor *Cursor
	// Emit takes one segment of some hundreds of frames at a time. An error from it stops the work and is returned.
	Emit func(segment []byte) error
}

// Sketch makes the part of a video's sketch that comes after j.Have. The sketch is all of its segments end to end. So
// after a stop or an append, call it again with what is stored. After any other change to the video, discard the sketch.
//
// The sketch is of the main video track. It returns ErrNoSketch if j.Have is empty and nothing fits, and ErrBadSketch
// if that does not end with a whole segment.
func (t *Tools) Sketch(ctx context.Context, j SketchJob) error {
	s := &sketcher{SketchJob: j, tools: t, done: noTime}
	if s.Cursor == nil {
		s.Cursor = &Cursor{}
	}
	stream, err := s.resume()
	if err != nil {
		return err
	}
	if !s.Cursor.fits(s.used, s.done) {
		if err := s.chooseTrack(ctx, stream); err != nil {
			return err
		}
	}
	if err := s.run(ctx); err != nil {
		return err
	}
	if s.used == 0 {
		return ErrNoSketch
	}
	return nil
}

type sketcher struct {
	SketchJob
	tools *Tools
	used  int64 // bytes of sketch so far
	done  tick  // the last frame of the stored sketch
	purse purse
	crf   float64 // what would have made the last segment just its share

	mu  sync.Mutex
	fed []fedFrame // given to the decoder and not yet sketched, by rank
}

// fedFrame is a frame on its way through the decoder.
type fedFrame struct {
	times
	// So many bytes of the file, from about that offset, count as its own.
	from, bytes int64
	// restart is set for a key frame.
	restart *restart
}

// picture is a frame that is ready for the encoder.
type picture struct {
	fedFrame
	data []byte
}

// resume finds the end of the stored sketch, and returns the stream that it is of.
func (s *sketcher) resume() (stream int, err error) {
	if s.Have == nil || s.Have.Size() == 0 {
		return 0, nil
	}
	var last place
	for s.used < s.Have.Size() {
		if last, err = placeAt(s.Have, s.used); err != nil {
			return 0, err
		}
		s.used += last.size
	}
	seg, err := last.read(s.Have)
	s.done = last.last
	return seg.stream, err
}

// chooseTrack sets the cursor to the start of the track. stream is that of the stored sketch, if there is one.
func (s *sketcher) chooseTrack(ctx context.Context, stream int) error {
	found, err := s.Video.survey(ctx)
	if err != nil {
		return err
	}
	track := found.main()
	if s.used > 0 {
		track = found[slices.IndexFunc(found, func(t *surveyed) bool { return t.Number == found.owner(stream) })]
	}
	codec := codecs[track.Setup.Codec]
	l, err := s.tools.probe(ctx, codec, track.key)
	if err != nil {
		return err
	}
	var surveyed int64
	for _, t := range found {
		surveyed += t.frames
	}
	frames := float64(max(s.Video.Frames, surveyed)) * float64(track.frames) / float64(surveyed)
	bits := 8 * s.Allowance.of(s.Video.Content.Size()) / frames
	*s.Cursor = Cursor{track: track.Number, stream: track.Stream, codec: codec, pixels: l.pixels(), format: sketchSize(l, bits, s.tools.memory())}
	s.Cursor.clock.container = s.Video.Container
	return nil
}

// sketchSize picks the size at which so many bits a frame go furthest, and enough pictures fit in memory for a
// segment to pay for its key frame.
func sketchSize(l *look, bits float64, memory int) redraw.Format {
	const bitsPerPixel, leastFrames = 0.02, 200
	pixels, mostPixels := float64(l.pixels()), float64(min(480*270, memory/leastFrames*2/3))
	shrink := max(min(max(math.Sqrt(pixels*bitsPerPixel/bits), 2), 6), math.Sqrt(pixels/mostPixels))
	even := func(n int) int { return max(2*int(math.Round(float64(n)/shrink/2)), 8) }
	return sketchFormat(even(l.Width), even(l.Height))
}

func (s *sketcher) run(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	from, err := s.Cursor.seek(ctx, s.Video)
	if err != nil {
		return err
	}
	format, size := from.format, s.Video.Content.Size()
	// The range is declared the same on both sides, so that samples are never rescaled.
	shrink := fmt.Sprintf("scale=%d:%d:flags=area:in_range=tv:out_range=tv,format=yuv420p", format.Width, format.Height)
	decoder, err := s.tools.start(ctx, command{
		doing: "decode the video", work: work{pixels: from.pixels, frames: max(s.Video.Frames, size/100_000), bytes: size},
		args: from.codec.decode("-skip_loop_filter noref", shrink),
		feed: func(w io.Writer) error { return s.feed(ctx, w, from) },
	})
	if err != nil {
		return err
	}
	defer func() { cancel(); decoder.stop() }()

	// Some more than a segment is read ahead, so that the last one is not too short to pay for its key frame.
	most := min(maxSegmentFrames, s.tools.memory()/format.Bytes())
	length := most * 4 / 5
	var pictures []picture
	for {
		p, err := decoder.next()
		if errors.Is(err, io.EOF) {
			return s.cut(ctx, pictures, true)
		}
		if err != nil {
			return err
		}
		f, found := s.claim(p.rank)
		if !found || f.time <= s.done || len(p.data) != format.Bytes() {
			decoder.spare = append(decoder.spare, p.data)
			continue
		}
		if pictures = append(pictures, picture{f, p.data}); len(pictures) < most {
			continue
		}
		if err := s.cut(ctx, pictures[:length], false); err != nil {
			return err
		}
		for _, p := range pictures[:length] {
			decoder.spare = append(decoder.spare, p.data)
		}
		pictures = slices.Delete(pictures, 0, length)
	}
}

// feed gives the decoder the GOPs from the one that holds the last frame sketched.
func (s *sketcher) feed(ctx context.Context, w io.Writer, from Cursor) error {
	to := &feed{w: w, codec: from.codec}
	r := gopReader{clock: from.clock}
	end := from.off
	write := func(g *gop) error {
		if to.count == 0 && !g.key().Key {
			return nil
		}
		end = s.expect(g, end)
		if from.large() {
			return r.feed(to, thin(g.frames))
		}
		return r.feed(to, g.frames)
	}
	var passed *gop
	r.visit = func(g *gop) error {
		if to.count == 0 && g.key().Key && g.key().time <= s.done {
			passed, end = g, g.key().source.Off
			return nil
		}
		if passed != nil {
			if err := write(passed); err != nil {
				return err
			}
			passed = nil
		}
		return write(g)
	}
	err := s.Video.eachSample(ctx, from.bookmark, func(sample framemap.Sample) error {
		if sample.Track.Number != from.track || sample.Off < from.off {
			return nil
		}
		return r.add(sample)
	})
	if err == nil {
		err = r.flush()
	}
	if err == nil && passed != nil {
		err = write(passed)
	}
	return err
}

// thin leaves out frames that no other refers to, but never two in a row. That saves decoding, shrinking and encoding
// them, and a guide can interpolate them nearly as well.
func thin(frames []*frame) []*frame {
	dropped := map[int64]bool{}
	return slices.DeleteFunc(slices.Clone(frames), func(f *frame) bool {
		dropped[f.rank] = !f.Key && f.Ordered && !f.source.Reference && !dropped[f.rank-1] && !dropped[f.rank+1]
		return dropped[f.rank]
	})
}

// expect notes a GOP that the decoder is about to get. It returns where the GOP's bytes end, given where they start.
func (s *sketcher) expect(g *gop, end int64) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	start := len(s.fed)
	for _, f := range g.frames {
		fed := fedFrame{times: f.times, from: end, bytes: max(f.source.End-end, 0)}
		if f.Key {
			fed.restart = &restart{off: f.samples[0].Off, clock: g.began, time: f.time}
		}
		s.fed, end = append(s.fed, fed), end+fed.bytes
	}
	slices.SortFunc(s.fed[start:], func(a, b fedFrame) int { return cmp.Compare(a.rank, b.rank) })
	return end
}

// claim returns the frame that the decoder has shown, with the bytes of those before it that it has not.
func (s *sketcher) claim(rank int64) (f fedFrame, found bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	i, found := slices.BinarySearchFunc(s.fed, rank, func(f fedFrame, rank int64) int { return cmp.Compare(f.rank, rank) })
	if !found {
		return f, false
	}
	f = s.fed[i]
	for _, passed := range s.fed[:i] {
		f.bytes += passed.bytes
	}
	s.fed = s.fed[i+1:]
	return f, true
}

// cut makes a segment of the pictures, if one fits in their share.
func (s *sketcher) cut(ctx context.Context, pictures []picture, last bool) error {
	if len(pictures) == 0 {
		return nil
	}
	if s.purse.rate == 0 {
		s.purse = s.Allowance.purse(s.Video.Content.Size(), s.used, pictures[0].from)
	}
	next, bytes := *s.Cursor, int64(0)
	seg := segment{stream: next.stream, format: next.format}
	for _, p := range pictures {
		seg.times = append(seg.times, p.time)
		bytes += p.bytes
		if p.restart != nil {
			next.restart = *p.restart
		}
	}
	seg.restart = next.time
	const lengths = 6 // what the two lengths in a segment can grow by
	size := s.purse.fit(bytes, last)
	if last && !next.large() { // it is quick to encode again, and no later segment could use what it leaves
		size = size.tight()
	}
	var err error
	seg.video, err = s.encodeWithin(ctx, pictures, size.less(len(seg.marshal())+lengths))
	if seg.video == nil {
		return err
	}
	b := seg.marshal()
	s.used += int64(len(b))
	s.purse.spend(len(b))
	next.used, next.done = s.used, seg.times[len(seg.times)-1]
	*s.Cursor = next
	return s.Emit(b)
}

func unlessEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
