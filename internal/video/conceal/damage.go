package conceal

import (
	"cmp"
	"slices"
	"time"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// TimeRange is a stretch of playback, counted from its start.
type TimeRange struct{ From, To time.Duration }

// DamagedFrame is a frame that has lost bytes.
type DamagedFrame struct {
	Track     int // among the file's video tracks, from 0
	Time      time.Duration
	Reference bool // other frames may be predicted from it
	GOPEnd    time.Duration
}

// Damage sums up what a file's losses do to its playback. The zero value is ready for use.
type Damage struct {
	frames []DamagedFrame
	times  []interval
	tracks map[int]*trackDamage
}

type trackDamage struct {
	last    int64 // index of the last lost frame
	inexact []interval
}

type interval struct{ from, to int64 }

// Add takes a window that has lost bytes. Windows must come in file order.
func (d *Damage) Add(w *classify.Window, src Source) {
	for _, g := range w.Layout().Groups {
		for i := range g.Frames {
			f := &g.Frames[i]
			if src.Lost(between(f.Start(), f.End())) &&
				slices.ContainsFunc(f.Units, func(u framemap.Unit) bool { return lost(src, f, u.Off, u.Len) }) {
				d.addFrame(&g, f)
			}
		}
	}
}

func (d *Damage) addFrame(g *framemap.Group, f *framemap.Frame) {
	if d.tracks == nil {
		d.tracks = map[int]*trackDamage{}
	}
	t := d.tracks[g.Track]
	if t == nil {
		t = &trackDamage{last: -1}
		d.tracks[g.Track] = t
	}
	if f.Index == t.last { // seen in the window before, or the other field
		return
	}
	t.last = f.Index
	d.frames = append(d.frames, DamagedFrame{g.Track, duration(f.Time), f.Reference, duration(g.End)})
	frames, shown := interval{f.Index, f.Index + 1}, interval{int64(f.Time), int64(f.Time + f.Duration)}
	if f.Reference {
		frames.to, shown = g.Next, interval{int64(f.Time - f.Lead), int64(g.End)}
	}
	t.inexact = extend(t.inexact, frames)
	d.times = extend(d.times, shown)
}

func duration(t framemap.Micros) time.Duration { return time.Duration(t) * time.Microsecond }

// extend adds v to list, as part of the last interval if it starts within that.
func extend(list []interval, v interval) []interval {
	if n := len(list) - 1; n >= 0 && v.from >= list[n].from && v.from <= list[n].to {
		list[n].to = max(list[n].to, v.to)
		return list
	}
	return append(list, v)
}

func merge(list []interval) (merged []interval) {
	byStart := func(a, b interval) int { return cmp.Compare(a.from, b.from) }
	for _, v := range slices.SortedFunc(slices.Values(list), byStart) {
		merged = extend(merged, v)
	}
	return merged
}

// Ranges returns the times, in order, at which some track shows a lost frame or one that may depend on it.
func (d *Damage) Ranges() []TimeRange {
	var ranges []TimeRange
	for _, v := range merge(d.times) {
		if v.to > 0 { // an edit list may hide the first frames
			ranges = append(ranges, TimeRange{duration(framemap.Micros(max(v.from, 0))), duration(framemap.Micros(v.to))})
		}
	}
	return ranges
}

// Inexact counts the frames that are lost or may depend on a lost one.
func (d *Damage) Inexact() (n int64) {
	for _, t := range d.tracks {
		for _, v := range merge(t.inexact) {
			n += v.to - v.from
		}
	}
	return n
}

// Frames returns the lost frames, each track's in decoding order.
func (d *Damage) Frames() []DamagedFrame { return slices.Clone(d.frames) }
