package restore

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
)

// splicer rewrites one track. It works in spans: a key frame and the frames shown between it and the next. A span
// with no loss is copied, and so is the intact start of the one after it; the rest is gathered into batches, decoded,
// redrawn and encoded again.
type splicer struct {
	tools    *Tools
	track    *track
	losses   *losses
	guide    *guide
	write    func(packet) error
	progress func(frames int)

	batch   batch
	redrawn bool // the span before was
}

// A batch ends with the span that takes it past either limit. Each batch costs two starts of ffmpeg.
const batchFrames, batchBytes = 600, 32 << 20

type batch struct {
	packets []packet // to decode
	frames  []frame  // in the order they are shown
	slots   []tick   // the decoding times that are free for the new packets
	bytes   int
	longest int // frames in a span
}

// frame is one picture of a batch.
type frame struct {
	pts, length tick
	key, lost   bool
	partial     bool // lost, but with some of its slices
	broken      int  // how many lost frames it may depend on
	anchorOnly  bool // it is copied or not shown, and is decoded only to draw from
}

func (s *splicer) run(ctx context.Context) error {
	packets, err := s.tools.demux(ctx, s.track, false, 0)
	if err != nil {
		return err
	}
	defer packets.stop()
	defer s.guide.close()
	gops := gopReader{packets: packets, losses: s.losses}
	g, err := gops.next()
	if err != nil || g == nil {
		return cmp.Or(err, fmt.Errorf("%w: it has no key frame", ErrUnsupported))
	}
	for g != nil {
		next, err := gops.next()
		if err != nil {
			return err
		}
		if err := s.span(ctx, g, next); err != nil {
			return err
		}
		g = next
	}
	if !s.losses.anyFound() {
		return fmt.Errorf("%w: ffmpeg finds none of the lost frames in it", ErrUnsupported)
	}
	return s.flush(ctx)
}

// span copies the span that starts with g's key frame, or adds it to the batch. next is nil at the end.
func (s *splicer) span(ctx context.Context, g, next *gop) error {
	if s.redrawn || anyChange(g.packets) || next != nil && anyChange(next.packets) {
		if err := cmp.Or(s.tools.order(ctx, s.track, g), s.tools.order(ctx, s.track, next)); err != nil {
			return err
		}
	}
	if !s.redrawn {
		if err := s.copyKey(g); err != nil {
			return err
		}
	}
	leading, trailing := g.split()
	var closing []packet
	if next != nil {
		closing, _ = next.split()
	}
	absent := s.absent(g, next)
	key, enters := g.packets[0], true
	if s.redrawn {
		key.data, enters = s.track.codec.enter(key.data, len(leading) > 0)
	}
	follows := s.redrawn
	s.redrawn = !enters || len(absent) > 0 || key.trimmed || anyChange(trailing) || anyChange(closing)
	if s.redrawn {
		kept := 0
		if !follows && len(absent) == 0 {
			kept = s.intact(key, trailing, closing)
		}
		if kept > 0 {
			if err := s.copyStart(g, key, kept); err != nil {
				return err
			}
		}
		s.add(g, next, absent, kept)
		if len(s.batch.frames) < batchFrames && s.batch.bytes < batchBytes {
			return nil
		}
		return s.flush(ctx)
	}

	if err := s.flush(ctx); err != nil {
		return err
	}
	return s.copyStart(g, key, len(trailing))
}

// intact returns how many of the trailing packets can be copied: no loss is among them, and they are shown before
// all the others.
func (s *splicer) intact(key packet, trailing, closing []packet) int {
	if s.track.codec.whole || s.track.interlacing() != "" || key.trimmed {
		return 0
	}
	rest := slices.Concat(trailing, closing)
	first := make([]tick, len(rest)) // the earliest time from each packet on
	for i, earliest := len(rest)-1, tick(math.MaxInt64); i >= 0; i-- {
		earliest = min(earliest, rest[i].pts)
		first[i] = earliest
	}
	kept, latest := 0, key.pts
	for i := 0; i < len(trailing) && !anyChange(trailing[i:i+1]); i++ {
		latest = max(latest, trailing[i].pts)
		if latest < first[i+1] && !trailing[i].hidden {
			kept = i + 1
		}
	}
	return kept
}

// copyStart copies the key frame, unless that is out already, and the first n frames that are shown after it.
func (s *splicer) copyStart(g *gop, key packet, n int) error {
	_, trailing := g.split()
	copies, slots := trailing[:n], g.packets[len(g.packets)-len(trailing)-1:]
	if g.keyOut {
		return s.copy(copies, slots[1:])
	}
	g.keyOut = true
	return s.copy(append([]packet{key}, copies...), slots)
}

// copyKey copies g's key frame if it has leading frames, as they cannot do without it.
func (s *splicer) copyKey(g *gop) error {
	leading, _ := g.split()
	g.keyOut = len(leading) > 0
	if !g.keyOut {
		return nil
	}
	return s.copy(append(g.packets[:1:1], leading...), g.packets)
}

// copy writes packets with the decoding times of slots.
func (s *splicer) copy(packets, slots []packet) error {
	for i, p := range packets {
		p.dts = slots[i].dts
		if err := s.write(p); err != nil {
			return err
		}
	}
	s.progress(len(packets))
	return nil
}

func (s *splicer) absent(g, next *gop) []packet {
	if !s.track.src.timed() {
		return nil
	}
	if next != nil {
		return s.losses.absent(g.packets[0].pts, next.packets[0].pts)
	}
	// Lost frames may carry on past the last packet, but a time far beyond them all is not of this video.
	end := slices.MaxFunc(g.packets, func(a, b packet) int { return cmp.Compare(a.pts, b.pts) }).pts
	return s.losses.absent(g.packets[0].pts, end+tick(len(s.losses.frames)+16)*2*s.track.step())
}

// add puts a span in the batch. Its first kept trailing frames have been copied.
func (s *splicer) add(g, next *gop, absent []packet, kept int) {
	b, key := &s.batch, g.packets[0]
	leading, trailing := g.split()
	if len(b.frames) == 0 {
		b.packets, b.frames = []packet{key}, []frame{{pts: key.pts, length: key.length}}
	}
	b.frames[len(b.frames)-1].anchorOnly = g.keyOut || key.trimmed
	slots := g.packets[len(leading):]
	if g.keyOut {
		slots = slots[1+kept:]
	}
	members, useful := trailing, len(trailing)
	var closing []packet
	if next != nil {
		closing, _ = next.split()
	}
	if next == nil || len(closing) == 0 && s.track.codec.closed(next.packets[0].data) {
		// Stand-ins that nothing real follows need no decoding.
		for useful > 0 && trailing[useful-1].loss != nil && !trailing[useful-1].loss.Partial {
			useful--
		}
	}
	b.packets = append(b.packets, trailing[:useful]...)
	if next != nil {
		members = slices.Concat(trailing, closing)
		slots = slices.Concat(slots, next.packets[:len(closing)])
		b.packets = append(append(b.packets, next.packets[0]), closing...)
	}
	for _, p := range slots {
		b.slots = append(b.slots, p.dts)
	}

	start, broken := len(b.frames), 0
	for i, p := range members {
		f := frame{pts: p.pts, length: p.length, lost: p.loss != nil, partial: p.loss != nil && p.loss.Partial, broken: broken, anchorOnly: i < kept || p.trimmed || p.hidden}
		if f.lost && p.loss.Referenced {
			broken++
		}
		// Where an absent frame was decoded is unknown; codecs look no further ahead than this.
		const reach = 16
		if slices.ContainsFunc(absent, func(a packet) bool { return a.loss.Referenced && a.pts < p.pts+reach*s.track.step() }) {
			f.broken++
		}
		b.frames = append(b.frames, f)
		b.bytes += len(p.data)
	}
	for _, p := range absent {
		b.frames = append(b.frames, frame{pts: p.pts, lost: true})
		b.slots = append(b.slots, p.pts-(key.pts-g.packets[len(leading)].dts))
	}
	slices.SortStableFunc(b.frames[start:], func(a, b frame) int { return cmp.Compare(a.pts, b.pts) })
	b.longest = max(b.longest, len(b.frames)-start+1)
	if next != nil {
		b.frames = append(b.frames, frame{pts: next.packets[0].pts, length: next.packets[0].length, key: true, anchorOnly: true})
	}
}

func (s *splicer) flush(ctx context.Context) error {
	b := s.batch
	s.batch = (batch{})
	if len(b.frames) == 0 {
		return nil
	}
	slices.Sort(b.slots)
	return s.redo(ctx, b)
}
