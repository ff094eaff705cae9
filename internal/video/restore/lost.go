package restore

import (
	"cmp"
	"slices"
	"time"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// Lost is a frame that has lost bytes. Times count from the start of playback.
type Lost struct {
	Track      int   // among the video tracks, from 0
	Index      int64 // in its track, in decoding order; used where the container has no times
	NextKey    int64 // the Index of the next key frame, which counts after the frames that lead it
	Time       time.Duration
	GOPEnd     time.Duration // when the next key frame is shown, or the video ends
	Referenced bool          // other frames may be predicted from it
	Partial    bool          // some of its slices survive
}

// LostIn returns the frames of w that have lost bytes. lost is conceal.Source's method of that name.
// A frame that lies in two windows comes from both, which does no harm.
func LostIn(w *classify.Window, lost func(classify.Span) bool) []Lost {
	var frames []Lost
	for _, g := range w.Layout().Groups {
		for _, f := range g.Frames {
			if !lost(classify.Span{Off: f.Start(), Len: f.End() - f.Start()}) {
				continue
			}
			gone := 0
			for _, u := range f.Units {
				for p := range framemap.Pieces(f.Runs, u.Off, u.Len) {
					if lost(classify.Span{Off: p.Off, Len: int64(p.Len)}) {
						gone++
						break
					}
				}
			}
			if gone > 0 {
				frames = append(frames, Lost{
					Track: g.Track, Index: f.Index, NextKey: g.Next, Referenced: f.Reference, Partial: gone < len(f.Units),
					Time: time.Duration(f.Time) * time.Microsecond, GOPEnd: time.Duration(g.End) * time.Microsecond,
				})
			}
		}
	}
	return frames
}

// losses finds a track's lost frames among its packets.
type losses struct {
	track  *track
	frames []loss // by time
	passed int64  // packets
	origin tick   // the packets' time at the start of playback
	slack  tick   // how far a packet's time may be from its frame's
}

type loss struct {
	Lost
	time  tick
	found bool
}

func newLosses(tr *track, lost []Lost) *losses {
	l := &losses{track: tr}
	if tr.src.timed() {
		l.origin = tr.ticks(tr.src.start)
		l.slack = tr.step() / 2
	}
	for _, f := range lost {
		at := tick(f.Index)
		if tr.src.timed() {
			at = tr.ticks(f.Time)
		}
		l.frames = append(l.frames, loss{Lost: f, time: at})
	}
	slices.SortFunc(l.frames, func(a, b loss) int { return cmp.Compare(a.time, b.time) })
	l.frames = slices.CompactFunc(l.frames, func(a, b loss) bool { return a.time == b.time })
	return l
}

// between returns the frames whose packets' times would be from one time up to another.
func (l *losses) between(from, to tick) []loss {
	find := func(t tick) int {
		i, _ := slices.BinarySearchFunc(l.frames, t-l.origin, func(f loss, t tick) int { return cmp.Compare(f.time, t) })
		return i
	}
	return l.frames[find(from):max(find(from), find(to))]
}

// align corrects the origin by a GOP that ends at the given time. ffmpeg and classify may disagree by a frame or
// two on when playback starts, since sound can begin with samples that are not played, but not on key frames.
// They may also count frames differently, so the origin moves only where both time and index point to this GOP.
func (l *losses) align(packets []packet, end tick) {
	start := packets[0].pts
	reach := min(l.track.ticks(time.Second/4), (end-start)/2)
	for _, f := range l.between(start-reach, end+reach) {
		off := end - l.origin - l.track.ticks(f.GOPEnd)
		if f.Index > l.passed && f.Index < l.passed+int64(len(packets)) && max(off, -off) < reach {
			l.origin += off
			return
		}
	}
}

// mark finds the packet of each lost frame of a GOP. next is the next key frame, or nil at the end.
func (l *losses) mark(packets []packet, next *packet) {
	byTime := make([]*packet, len(packets), len(packets)+1)
	for i := range packets {
		byTime[i] = &packets[i]
	}
	slices.SortFunc(byTime, func(a, b *packet) int { return cmp.Compare(a.pts, b.pts) })
	first, last := byTime[0].pts, byTime[len(byTime)-1].pts
	switch {
	case !l.track.src.timed():
	case next != nil:
		l.align(packets, next.pts)
	case len(byTime) > 1:
		l.align(packets, 2*last-byTime[len(byTime)-2].pts)
	}
	l.passed += int64(len(packets))
	frames := l.between(first-l.slack, last+l.slack+1)
	for i := range frames {
		f := &frames[i]
		want := f.time + l.origin
		if !l.track.src.timed() && f.NextKey < l.passed {
			want++ // It leads this GOP's key frame, whose packet comes first.
		}
		distance := func(p *packet) tick { return max(p.pts-want, want-p.pts) }
		at, _ := slices.BinarySearchFunc(byTime, want, func(p *packet, t tick) int { return cmp.Compare(p.pts, t) })
		if at == len(byTime) || at > 0 && distance(byTime[at-1]) < distance(byTime[at]) {
			at--
		}
		if p := byTime[at]; !f.found && p != &packets[0] && distance(p) <= l.slack {
			p.loss, f.found = &f.Lost, true
		}
	}
}

// absent returns the lost frames between two times of which the demuxer has passed on nothing at all.
func (l *losses) absent(after, before tick) (packets []packet) {
	frames := l.between(after+l.slack+1, before-l.slack)
	for i := range frames {
		if f := &frames[i]; !f.found {
			packets = append(packets, packet{pts: f.time + l.origin, loss: &f.Lost})
			f.found = true
		}
	}
	return packets
}

func (l *losses) anyFound() bool {
	return slices.ContainsFunc(l.frames, func(f loss) bool { return f.found })
}
