package classify

import (
	"slices"

	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

const (
	// A GOP that has more than longFrames frames and lasts more than longTime is not regular: one loss
	// would spoil too much of the video. Neither is one of more than maxGroupFrames.
	longFrames     = 300
	longTime       = 20 * second
	maxGroupFrames = 5000
	// maxGroupParts bounds the runs and units that are held for one GOP.
	maxGroupParts = 1 << 17
	defaultStep   = second / 25
)

// timing is what a container says of a sample.
type timing struct {
	time micros
	// known is false where time is missing; ordered where it counts in decoding order.
	known, ordered bool
	sync           bool // the container calls it a key frame
	stamps         framemap.Stamps
}

// track sorts one video stream's frames into groups.
type track struct {
	trackState
	scan   *scan
	id     int64
	number int
	parser parser // nil if the track cannot be split
	// described is what the container says of the track. Only a listing of samples needs it.
	described framemap.Track

	// shownFrom is when the track's first frame is shown at the earliest; an edit list may hide those before.
	shownFrom micros

	pic     picture
	pending []framemap.Frame // the open group's frames, key or not, in decoding order
	runs    []framemap.Run   // backs the pending frames' Runs
	units   []framemap.Unit  // and their Units
	// held is the time of an open GOP's key frame, which waits while its leading frames join the group before.
	held *micros
	// lent says that a Follower has given out some of the pending frames.
	lent bool
}

// trackState is what a bookmark keeps of a track.
type trackState struct {
	frames          int64
	inter, stranded int64 // non-key frames, and those of them in no regular GOP
	last, step      micros
	field           fieldState
	group           groupState
}

// fieldState says what the previous picture was, if it was a first field.
type fieldState uint8

const (
	noField fieldState = iota
	keyField
	interField
)

type groupState struct {
	open, irregular bool
	frames          int64
	time            micros         // of its key frame
	start           int64          // file offset of its first unit; 0 before it has one
	anchor          framemap.Range // its last reference frame, if that can be lost
}

// add takes the next sample in decoding order, and reports whether it has its codec's framing.
func (t *track) add(s sample, when timing) bool {
	if t.parser == nil || s.size == 0 {
		return true
	}
	p := &t.pic
	*p = picture{units: p.units[:0]}
	p.present = s.size > framemap.MaxFrame
	framed := p.present || t.parser.parse(s, p)
	if t.scan.visit != nil {
		t.list(s, when)
		return true
	}
	if !framed || !p.present {
		return framed
	}
	t.fitStripped(s)
	if t.field != noField && p.field {
		if t.field == interField && !p.intra && !when.sync {
			t.place(s, t.last)
		}
		t.field = noField
		return true
	}
	now := t.clock(when)
	t.field = noField
	if p.field {
		t.field = interField
		if p.intra {
			t.field = keyField
		}
	}
	if leads := p.early && t.held != nil && (!when.known || when.ordered || now < *t.held); !leads {
		t.release()
	}
	if p.intra && (p.entry != noEntry || when.sync) {
		t.group.anchor = framemap.Range{}
		t.held = new(now)
		if p.entry == closedEntry {
			t.release()
		}
		return true
	}
	t.frames++
	t.group.frames++
	if when.sync || p.intra && p.field {
		p.units = nil
	}
	if !p.intra {
		t.countInter(now)
	}
	t.place(s, now)
	return true
}

// clock returns the sample's time, or a guess from the frame rate.
func (t *track) clock(when timing) micros {
	now := when.time
	if !when.known {
		if t.pic.interval > 0 {
			t.step = t.pic.interval
		}
		now = t.last
		if t.frames > 0 || t.held != nil {
			now += t.interval()
		}
	}
	t.last = clampTime(now)
	t.scan.plays(max(t.last, t.shownFrom))
	return t.last
}

func (t *track) interval() micros {
	if t.step > 0 {
		return t.step
	}
	return defaultStep
}

// release closes the open group and starts that of the held key frame.
func (t *track) release() {
	if t.held == nil {
		return
	}
	t.close(*t.held)
	t.group = groupState{open: true, frames: 1, time: *t.held}
	t.pending = append(t.pending, framemap.Frame{Index: t.frames, Time: *t.held})
	t.frames++
	t.held = nil
}

func (t *track) countInter(now micros) {
	g := &t.group
	long := g.frames > maxGroupFrames || g.frames > longFrames && now-g.time > longTime
	if g.open && !g.irregular && (long || t.pic.refresh || len(t.runs)+len(t.units) > maxGroupParts) {
		g.irregular = true
		t.stranded += g.frames - 2
		t.scan.retracted = t.scan.retracted || t.lent
		t.drop()
	}
	t.inter++
	if !g.open || g.irregular {
		t.stranded++
	}
}

func (t *track) drop() {
	t.pending = t.pending[:0]
	t.runs = t.runs[:0]
	t.units = t.units[:0]
	t.lent = false
}

// place adds the parsed picture to the open group.
func (t *track) place(s sample, now micros) {
	if !t.group.open || t.group.irregular || len(t.pending) > 2*maxGroupFrames {
		return
	}
	f := framemap.Frame{Index: t.frames - 1, Time: now, Reference: t.pic.reference}
	if f.Reference {
		t.group.anchor = framemap.Range{}
	} else if t.pic.coupled {
		f.Anchor = t.group.anchor
	}
	// A frame that began before the map did lies partly in bytes that are already stored as key.
	if units := t.pic.units; len(units) > 0 && !s.partial && s.off >= t.scan.m.Start {
		from, last := units[0].Off, units[len(units)-1]
		t.runs, f.Runs = s.locate(t.runs, from, last.Off+last.Len-from)
		t.units = append(t.units, units...)
		f.Units = t.units[len(t.units)-len(units):]
		for i := range f.Units {
			f.Units[i].Off -= from
		}
		if t.group.start == 0 {
			t.group.start = f.Start()
		}
		if f.Reference {
			t.group.anchor = framemap.Range{Off: f.Start(), End: f.End()}
		}
	}
	t.pending = append(t.pending, f)
}

func (t *track) finish() {
	t.release()
	t.close(-framemap.MaxTime)
}

// close stores the open group. next is the time of the key frame that follows, if there is one.
func (t *track) close(next micros) {
	defer t.drop()
	if len(t.pending) == 0 {
		return
	}
	s := t.scan
	s.originSet = true
	stored := t.encode(next)
	if stored.data == nil || s.mapBytes > maxMapBytes {
		return
	}
	for _, u := range t.units {
		s.delta += int64(u.Len - u.Keep)
		s.m.DeltaBytes += int64(u.Len - u.Keep)
	}
	s.mapBytes += stored.memory()
	s.m.tracks[t.number] = append(s.m.tracks[t.number], stored)
}

// encode uses up the pending frames. Its result has no data if none of them has delta bytes.
func (t *track) encode(next micros) storedGroup {
	origin := t.scan.origin
	g := framemap.Group{Track: t.number, Start: t.group.start, Next: t.frames, End: t.timeFrames(next) - origin}
	g.Frames = slices.DeleteFunc(t.pending, func(f framemap.Frame) bool { return len(f.Units) == 0 })
	if len(g.Frames) == 0 {
		return storedGroup{}
	}
	for i := range g.Frames {
		g.Frames[i].Time -= origin
	}
	return storedGroup{g.Frames[0].Start(), g.Frames[len(g.Frames)-1].End(), slices.Clone(framemap.AppendGroup(nil, &g))}
}

// timeFrames gives the pending frames their durations and leads, and returns when the last one ends.
func (t *track) timeFrames(next micros) micros {
	times := make([]micros, len(t.pending), len(t.pending)+1)
	for i, f := range t.pending {
		times[i] = f.Time
	}
	slices.Sort(times)
	times = slices.Compact(times)
	last := times[len(times)-1]
	if len(times) > 1 {
		t.step = min(last-times[len(times)-2], longTime)
	}
	if next <= last {
		next = last + t.interval()
	}
	times = append(times, next)
	earliest := next
	for i := len(t.pending) - 1; i >= 0; i-- {
		f := &t.pending[i]
		at, _ := slices.BinarySearch(times, f.Time)
		earliest = min(earliest, f.Time)
		f.Duration = times[at+1] - f.Time
		f.Lead = f.Time - earliest
	}
	return next
}
