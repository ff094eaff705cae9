package restore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"sync"

	"github.com/apprfs/apprfs/internal/video/restore/redraw"
)

// SketchShare is the most of a video's size that its sketch takes.
const SketchShare = 0.04

// Sketch makes the part of v's sketch that comes after have, which is nil or empty at first. It passes emit one
// segment of some hundreds of frames at a time; the sketch is all of them end to end, and never grows past
// its share of v's size. So after a stop or an append, call it again with what is stored. After any other
// change to the video, discard the sketch. An error from emit stops it and is returned.
//
// The sketch is of the video track with the largest pictures. It returns
// ErrNoSketch if have is empty and nothing fits, and ErrBadSketch if have does not end with a whole segment.
func (t *Tools) Sketch(ctx context.Context, v Video, have *io.SectionReader, emit func(segment []byte) error) error {
	src, err := t.probe(ctx, v)
	if err != nil {
		return err
	}
	tr, err := src.mainTrack()
	if err != nil {
		return err
	}
	s := &sketcher{tools: t, track: tr, format: tr.sketchFormat(t.memory()), emit: emit, crf: 35, done: noTime, restart: noTime}
	if err := s.resume(have); err != nil {
		return err
	}
	if err := s.run(ctx); err != nil {
		return err
	}
	if s.used == 0 {
		return ErrNoSketch
	}
	return nil
}

func (s *source) mainTrack() (*track, error) {
	videos := slices.DeleteFunc(slices.Clone(s.streams), func(st stream) bool { return !st.isVideo() })
	if len(videos) == 0 {
		return nil, fmt.Errorf("%w: it has no video track", ErrUnsupported)
	}
	// A track of a few stills, as in a motion photo, may have the larger pictures.
	pixelRate := func(st stream) float64 {
		return float64(st.Width) * float64(st.Height) * min(cmp.Or(parseRatio(st.MeanRate).float(), 25), 25)
	}
	return s.track(slices.MaxFunc(videos, func(a, b stream) int { return cmp.Compare(pixelRate(a), pixelRate(b)) }))
}

// sketchFormat picks the size at which the sketch's bits go furthest, and enough pictures fit in memory for a
// segment to pay for its key frame.
func (t *track) sketchFormat(memory int) redraw.Format {
	const bitsPerPixel, leastFrames = 0.02, 200
	mostPixels := float64(min(480*270, memory/leastFrames*2/3))
	pixels, shrink := float64(t.Width*t.Height), 4.0
	if t.src.duration > 0 {
		bits := t.src.share() * 8 * float64(t.src.size) / float64(max(t.whole().frames, 1))
		shrink = min(max(math.Sqrt(pixels*bitsPerPixel/bits), 2), 6)
	}
	shrink = max(shrink, math.Sqrt(pixels/mostPixels))
	even := func(n int) int { return max(2*int(math.Round(float64(n)/shrink/2)), 8) }
	return sketchFormat(even(t.Width), even(t.Height))
}

type sketcher struct {
	tools   *Tools
	track   *track
	format  redraw.Format
	emit    func([]byte) error
	used    int64   // bytes of sketch so far
	saved   float64 // bytes that earlier segments could have taken, or if negative, took beyond their share
	crf     float64 // what would have made the last segment just its share
	done    tick    // the last frame sketched
	restart tick    // the last key frame at or before it that decoding can start from

	mu  sync.Mutex
	fed []fedPacket // given to the decoder and not yet sketched
}

type fedPacket struct {
	pts     tick
	size    int
	restart bool
}

func (s *sketcher) resume(have *io.SectionReader) error {
	if have == nil || have.Size() == 0 {
		return nil
	}
	var last place
	for s.used < have.Size() {
		var err error
		if last, err = placeAt(have, s.used); err != nil {
			return err
		}
		s.used += last.size
	}
	seg, err := last.read(have)
	if err == nil && seg.stream != s.track.Index {
		err = fmt.Errorf("%w: it is of another track", ErrBadSketch)
	}
	s.done, s.restart = last.last, seg.restart
	return err
}

func (s *sketcher) run(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	packets, err := s.tools.demux(ctx, s.track, s.restart != noTime, s.restart)
	if err != nil {
		return err
	}
	defer packets.stop()
	first, err := packets.next()
	for err == nil && (!first.key || first.pts < s.restart) {
		first, err = packets.next()
	}
	if err != nil {
		return unlessEOF(err)
	}
	filters := ""
	if !s.track.src.timed() {
		// Pictures leave the decoder in the order they are shown, so counting them gives their times.
		filters = fmt.Sprintf("settb=%s,setpts=N+%d,", s.track.base, first.pts)
	}
	decoder, err := s.tools.start(ctx, command{
		doing: "decode the video", work: s.track.whole(),
		args: s.track.decoding(s.format.Width, s.format.Height, "yuv420p", filters),
		feed: func(w io.Writer) error { return s.feed(w, first, packets) },
	})
	if err != nil {
		return err
	}
	defer func() { cancel(); decoder.stop() }()

	// Some more than a segment is read ahead, so that the last one is not too short to pay for its key frame.
	most := min(maxSegmentFrames, s.tools.memory()/s.format.Bytes())
	length := most * 4 / 5
	var pictures []packet
	for latest := s.done; ; {
		p, err := decoder.next()
		if errors.Is(err, io.EOF) {
			return s.cut(ctx, pictures, true)
		}
		if err != nil {
			return err
		}
		if p.pts <= latest || len(p.data) != s.format.Bytes() {
			continue
		}
		pictures = append(pictures, p)
		latest = p.pts
		if len(pictures) == most {
			if err := s.cut(ctx, pictures[:length], false); err != nil {
				return err
			}
			for _, p := range pictures[:length] {
				decoder.spare = append(decoder.spare, p.data)
			}
			pictures = slices.Delete(pictures, 0, length)
		}
	}
}

func (s *sketcher) feed(w io.Writer, p packet, rest *demuxer) (err error) {
	f := feed{w: w, track: s.track}
	timed := s.track.src.timed()
	for err == nil {
		s.mu.Lock()
		s.fed = append(s.fed, fedPacket{p.pts, len(p.data), p.key && (timed || s.track.codec.closed(p.data))})
		s.mu.Unlock()
		if err = f.write(p); err == nil {
			p, err = rest.next()
		}
	}
	return cmp.Or(unlessEOF(err), f.flush())
}

// cut makes a segment of the pictures, if one fits in their share.
func (s *sketcher) cut(ctx context.Context, pictures []packet, last bool) error {
	if len(pictures) == 0 {
		return nil
	}
	seg := segment{stream: s.track.Index, format: s.format}
	for _, p := range pictures {
		seg.times = append(seg.times, p.pts)
	}
	own := s.track.src.share() * s.advance(seg.times[0], seg.times[len(seg.times)-1])
	seg.restart = s.restart
	const lengths = 6 // what the two lengths in a segment can grow by
	left := int(s.track.src.share()*float64(s.track.src.size)) - int(s.used)
	size := s.fit(own, min(left, maxSegmentBytes), last).less(len(seg.marshal()) + lengths)
	s.saved += own
	var err error
	seg.video, err = s.encodeWithin(ctx, pictures, size)
	if seg.video == nil {
		return err
	}
	b := seg.marshal()
	s.used += int64(len(b))
	s.saved -= float64(len(b))
	return s.emit(b)
}

// advance marks the frames up to last as done, and returns the bytes of the file that belong to them.
func (s *sketcher) advance(first, last tick) (size float64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.fed = slices.DeleteFunc(s.fed, func(p fedPacket) bool {
		if p.pts > s.done && p.pts <= last {
			size += float64(p.size)
		}
		if p.restart && p.pts <= last {
			s.restart = p.pts
		}
		return p.pts <= last
	})
	s.done = last
	seconds := float64(last-first+s.track.step()) * s.track.base.float()
	for _, st := range s.track.src.streams {
		if rate, _ := strconv.ParseUint(st.BitRate, 10, 32); st.Index != s.track.Index {
			size += float64(rate) / 8 * seconds
		}
	}
	return size
}

func unlessEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
